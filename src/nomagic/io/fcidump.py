"""FCIDUMP files, restricted or in any of the three unrestricted layouts. docs/inputs.md describes them."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.packing import pair_index
from nomagic.ansatz.determinants.hamiltonian.symmetry import PointGroup
from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.systems.sizes import POINT_GROUP_IMAGES, Sizes
from nomagic.errors import ImpossibleSpin, InputError, warn
from nomagic.io.fcidump_records import Records, parse_records
from nomagic.io.fcidump_symmetry import COMPLEX_ORBITALS, fill_fourfold, has_fourfold_listing, require_chemists_spatial
from nomagic.io.namelist import Namelist
from nomagic.solver.footprint import require_run_memory

_AGREEMENT = 1e-7  # between equivalent integrals, each rounded separately


def parse_fcidump(text: str, name: str, *, spin: int | None = None) -> Fermions:
    """H = E_core + Σ h_pq a†_p a_q + ½ Σ (pq|rs) a†_p a†_r a_s a_q, in hartree. `spin` overrides the header's MS2."""
    header = Namelist(text, name)
    listed = header.integer("NORB")
    interleaved = header.flag("UHF") and not header.flag("IUHF")
    if listed < 1 or (interleaved and listed % 2):
        hint = ", and even, since with UHF=.TRUE. it counts spin orbitals" * interleaved
        raise InputError(f"{name}: NORB={listed} must be positive{hint}")
    if header.flag("TREL"):
        raise InputError(f"{name}: TREL marks relativistic, complex integrals, and nomagic needs real ones")
    if any(header.integers("SYMLZ")):
        raise InputError(
            f"{name}: SYMLZ marks complex orbitals (eigenfunctions of Lz), whose integrals lack 8-fold symmetry; "
            "write the file with real orbitals"
        )
    size = listed // 2 if interleaved else listed
    electrons = _count_electrons(header, name, size, spin)
    require_run_memory(Sizes(size, electrons, 3 if interleaved or header.flag("IUHF") else 1).needs, POINT_GROUP_IMAGES)
    records = parse_records(text[header.end :], name, text.count("\n", 0, header.end) + 1)

    two, one, core = _classify(records)
    spins: Array | None
    if header.flag("IUHF"):
        orbitals, spins = _spins_by_section(records, size, two, one, core)
    else:
        orbitals, spins = _spins_by_index(records, size, interleaved, two, one)
    _require_whole(records, one, core)
    fourfold = spins is None and has_fourfold_listing(records, two, size)
    if not fourfold and any(header.integers("KSYM")) and not header.flag("IGENERAL"):
        raise InputError(f"{name}: KSYM marks orbitals of definite momentum, {COMPLEX_ORBITALS}")
    one_body, two_body = _assemble(records, size, orbitals, spins, two, one)
    if fourfold:
        two_body = fill_fourfold(records, two, size)
    # Some programs write zero lines as separators, so only values that are not zero can disagree.
    constants = np.flatnonzero(core & (records.values != 0))
    constant = _scatter(records, constants, np.zeros(len(constants), dtype=int), 1)[0]
    if spins is None:
        require_chemists_spatial(name, one_body, np.asarray(two_body), vouched="UHF" in header)
    system = Fermions(one_body, two_body, electrons, constant)
    system.unit = "hartree"
    system.point_group = _read_point_group(header.integers("ORBSYM")[:: 2 if interleaved else 1], size)
    return system


def _count_electrons(header: Namelist, name: str, size: int, spin: int | None) -> tuple[int, int]:
    count = header.integer("NELEC")
    ms2 = spin if spin is not None else header.integer("MS2") if "MS2" in header else 0
    source = f"MS2={ms2}" if spin is None else f"spin {ms2}"
    if (count + ms2) % 2 or abs(ms2) > count or count < 1:
        hint = f": give the spin, for example --spin {count % 2}" if count > 0 else ""
        raise ImpossibleSpin(f"{name}: NELEC={count} conflicts with {source}{hint}")
    if count + abs(ms2) > 2 * size:
        raise ImpossibleSpin(f"{name}: NELEC={count} with {source} does not fit in {size} orbitals")
    return (count + ms2) // 2, (count - ms2) // 2


def _classify(records: Records) -> tuple[Array, Array, Array]:
    """Masks of the two-electron, one-electron and core records."""
    pattern = (records.indices != 0) @ np.array([8, 4, 2, 1])
    records.refuse_any(~np.isin(pattern, (0b1111, 0b1100, 0b1000, 0)), "these indices name no integral")
    return pattern == 0b1111, pattern == 0b1100, pattern == 0


def _require_in_range(records: Records, limit: int, norb: int) -> None:
    outside = (records.indices < 0) | (records.indices > limit)
    if outside.any():
        record, column = np.argwhere(outside)[0]
        records.refuse(record, f"index {records.indices[record, column]} is out of range for NORB={norb}")


def _spins_by_section(records: Records, size: int, two: Array, one: Array, core: Array) -> tuple[Array, Array]:
    """Molpro's layout: αα, ββ, αβ, h_α, h_β and the core energy, each section closed by a line of zeros."""
    _require_in_range(records, size, size)
    section = np.cumsum(core) - core
    layout = "IUHF=1 needs the sections αα, ββ, αβ, h_α and h_β, each closed by a line of zeros"
    records.refuse_any((two & (section > 2)) | (one & ((section < 3) | (section > 4))), f"out of place: {layout}")
    records.refuse_any(core & (section < 4) & (records.values != 0), f"out of place: {layout}")
    if core.sum() < 5 or (core.sum() == 5 and not records.values[core][-1]):
        records.refuse(len(core) - 1, f"the file is cut short: {layout}, then the core energy")
    return records.indices - 1, np.array([(0, 0), (1, 1), (0, 1), (0, 0), (1, 1)])[np.minimum(section, 4)]


def _spins_by_index(
    records: Records, size: int, interleaved: bool, two: Array, one: Array
) -> tuple[Array, Array | None]:
    """Spin orbitals alternate (UHF=.TRUE.), or the beta ones follow the alpha ones, or there are none."""
    indices = records.indices - 1
    beta_diagonal = indices[one & (indices[:, 0] == indices[:, 1]) & (indices[:, 0] >= size), 0]
    # One index past NORB is a fault. A whole second set of orbitals is a layout.
    in_blocks = (
        not interleaved and len(set(beta_diagonal.tolist())) > size / 2 and (indices[two] >= size).all(axis=1).any()
    )
    if not (interleaved or in_blocks):
        _require_in_range(records, size, size)
        return indices, None
    _require_in_range(records, 2 * size, 2 * size if interleaved else size)
    orbitals, spins = np.divmod(indices, 2) if interleaved else np.divmod(indices, size)[::-1]
    flips = ((two | one) & (spins[:, 0] != spins[:, 1])) | (two & (spins[:, 2] != spins[:, 3]))
    meaning = f"indices past NORB={size} are out of range unless they are beta"
    if interleaved:
        meaning = "UHF=.TRUE. makes odd indices alpha"
    records.refuse_any(flips & (abs(records.values) > _AGREEMENT), f"this integral flips a spin ({meaning})")
    two &= ~flips
    one &= ~flips
    return orbitals, np.column_stack([spins[:, 0], np.where(two, spins[:, 2], spins[:, 0])])


def _require_whole(records: Records, one: Array, core: Array) -> None:
    """Programs end with the one-electron integrals and the core energy, so a cut at a line's end loses those."""
    if not core.any():
        cure = "if that is zero, add the line '0.0 0 0 0 0'"
        records.refuse(len(core) - 1, f"the file is cut short: it ends here with no core energy ({cure})")
    if not one.any():
        warn(f"{records.name} has no one-electron integrals")


def _assemble(
    records: Records, size: int, orbitals: Array, spins: Array | None, two: Array, one: Array
) -> tuple[Array, tuple[Array, Array, Array] | Array]:
    """h, (M, M) or one for each spin; and (pq|rs) over packed pairs, for αα, αβ and ββ if those differ."""
    index, pairs = pair_index(size), size * (size + 1) // 2

    def one_body(mask: Array) -> Array:
        chosen = np.flatnonzero(mask)
        return _scatter(records, chosen, index[orbitals[chosen, 0], orbitals[chosen, 1]], pairs)[index]

    def two_body(mask: Array, beta_first: Array | None = None) -> Array:
        chosen = np.flatnonzero(mask)
        p, q, r, s = orbitals[chosen].T
        left, right = index[p, q], index[r, s]
        swap = left < right if beta_first is None else beta_first[chosen]
        slots = np.where(swap, right * pairs + left, left * pairs + right)
        packed = _scatter(records, chosen, slots, pairs**2).reshape(pairs, pairs)
        return packed + np.tril(packed, -1).T if beta_first is None else packed

    if spins is None:
        return one_body(one), two_body(two)
    first, second = spins.T == 1
    h = np.array([one_body(one & ~first), one_body(one & first)])
    tensors = two_body(two & ~first & ~second), two_body(two & (first != second), first), two_body(two & first & second)
    same_orbitals = all(np.allclose(tensors[0], tensor, rtol=0, atol=1e-12) for tensor in tensors[1:])
    return h, tensors[0] if same_orbitals else tensors


def _scatter(records: Records, chosen: Array, slots: Array, length: int) -> Array:
    """Put each chosen record's value in its slot. Records that share a slot must agree."""
    table, values = np.zeros(length), records.values[chosen]
    table[slots[::-1]] = values[::-1]
    clashes = abs(table[slots] - values) > _AGREEMENT * np.maximum(1, abs(values))
    if clashes.any():
        later = clashes.argmax()
        earlier = chosen[(slots == slots[later]).argmax()]
        records.refuse(
            chosen[later],
            f"the value {values[later]:.10g} contradicts {records.values[earlier]:.10g} "
            f"on line {records.line(earlier)}, which is the same integral for real orbitals in chemists' notation",
        )
    return table


def _read_point_group(labels: list[int], size: int) -> PointGroup | None:
    """Molpro counts irreps from 1 and PySCF from 0. Projection checks the labels against the integrals."""
    if len(labels) != size or min(labels) < 0:
        return None
    first = 1 if min(labels) >= 1 and max(labels) <= 8 else 0
    irreps = (np.array(labels) % 10 - first) % 8  # PySCF adds tens for linear molecules
    return PointGroup("ORBSYM", {irrep: str(irrep + first) for irrep in range(8)}, irreps)
