"""From a geometry and a few options to a PySCF molecule and its mean field, and from a saved file back."""

import os
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto, lib, scf
from pyscf.data import elements

from nomagic.arrays import Array
from nomagic.chemistry.checks import require_core_functions
from nomagic.chemistry.integrals import without_checkpoint_file
from nomagic.errors import ImpossibleSpin, InputError
from nomagic.io.basis import Shells, parse_basis
from nomagic.io.geometry import GHOST, Geometry, element_symbol
from nomagic.io.text import excerpt, read_text

_NAME = re.compile(r"[\w+*(),\- ]+(@[0-9spdfghi]+)?", re.ASCII | re.IGNORECASE)
_FAMILIES = ((r"(ma)?def2", "def2svp"), (r"qavgvszp", "ecpqvszp"))
# These keep so many shells that they can pass for all-electron bases.
_LANTHANIDE_VALENCE = re.compile(r"def2|pob", re.IGNORECASE)


@dataclass(frozen=True)
class MoleculeOptions:
    basis: str = "sto-3g"  # a name, a file, or "O=cc-pvtz,H=cc-pvdz"
    charge: int = 0
    spin: int = 0  # N_α − N_β
    ecp: str | None = None  # by default, the one that belongs to the basis
    frozen_core: bool = False
    density_fit: bool = False


def build_molecule(geometry: Geometry, options: MoleculeOptions) -> gto.Mole:
    present = {symbol: symbol.removeprefix(GHOST) for symbol in geometry.symbols}
    names = _for_each_element(options.basis, set(present.values()), "basis")
    ecp_names = _for_each_element(options.ecp, set(present.values()), None) if options.ecp else names
    basis = {symbol: _load_basis(names[element], element) for symbol, element in present.items()}
    ecp = {symbol: found for symbol in present if (found := _load_ecp(ecp_names.get(symbol, ""), symbol))}
    for symbol in present:
        if (
            symbol not in ecp
            and _LANTHANIDE_VALENCE.search(names.get(symbol, ""))
            and 57 < elements.charge(symbol) < 72
        ):
            raise InputError(f"{names[symbol]} is a valence basis for {symbol}: name its core potential with --ecp")
    if options.ecp and not ecp:
        raise InputError(f"unknown core potential {excerpt(options.ecp)}, or it has none of these elements")
    nuclear = sum(
        elements.charge(s) - (ecp[s][0] if s in ecp else 0) for s in geometry.symbols if not s.startswith(GHOST)
    )
    electrons = nuclear - options.charge
    if electrons < 1:
        raise InputError(f"charge {options.charge} leaves no electrons")
    if (electrons + options.spin) % 2 or abs(options.spin) > electrons:
        raise ImpossibleSpin(
            f"charge {options.charge} and spin {options.spin} disagree: with {electrons} electrons, the spin "
            f"(N_alpha - N_beta) must be {'odd' if electrons % 2 else 'even'} and at most {electrons}"
        )
    atoms = list(zip(geometry.symbols, geometry.coordinates.tolist(), strict=True))
    molecule = gto.M(
        atom=atoms,
        unit="bohr",
        basis=basis,
        ecp=ecp,
        charge=options.charge,
        spin=options.spin,
        verbose=0,
        parse_arg=False,
    )
    require_core_functions(molecule)
    if max(molecule.nelec) > molecule.nao:
        raise ImpossibleSpin(
            f"charge {options.charge} and spin {options.spin} put {max(molecule.nelec)} "
            f"electrons of one spin in {molecule.nao} orbitals"
        )
    if len(set(names.values())) == 1 and not os.path.exists(options.basis):
        molecule.basis = next(iter(names.values()))  # by which PySCF picks the fitting basis
    return molecule


def frozen_orbitals(molecule: gto.Mole, options: MoleculeOptions) -> int:
    """The chemical core, as far as both spins fill it."""
    count = min(elements.chemcore(molecule), *molecule.nelec) if options.frozen_core else 0
    if 2 * count == molecule.nelectron:
        raise InputError("freezing the core leaves no electrons")
    return count


def mean_field(molecule: gto.Mole, options: MoleculeOptions) -> Any:
    """RHF or ROHF, on one thread: PySCF's threaded sums differ in the last bit from run to run."""
    with lib.with_omp_threads(1), warnings.catch_warnings(), without_checkpoint_file():
        warnings.simplefilter("ignore")  # `Molecule` reports what matters
        # PySCF's ROHF takes the surplus to be alpha, and its UHF does not care.
        field = scf.UHF(molecule) if molecule.spin < 0 else scf.RHF(molecule)
        if options.density_fit:
            field = field.density_fit()
            field.with_df.max_memory = 1e9  # it has been counted, and on disk it would outlive a kill
        field.chkfile, field.conv_tol = None, 1e-10
        field.gcp = None  # left unset, looking for it makes PySCF import all of its modules
        try:
            field.kernel()
            if not field.converged:
                second = field.newton().run(max_cycle=30)
                if second.e_tot < field.e_tot + 1e-6 or second.converged:
                    for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
                        setattr(field, name, getattr(second, name))
        except (np.linalg.LinAlgError, RuntimeError, AttributeError, ValueError, AssertionError) as error:
            if field.mo_coeff is None:
                raise InputError(f"PySCF's mean field failed: {error}") from error
    return field


def mean_field_near(field: Any, orbitals: Array) -> Any:
    """A copy of `field`, converged from `orbitals`, whose first columns are filled. Second-order steps keep them so."""
    spins = np.array([np.arange(orbitals.shape[1]) < count for count in field.mol.nelec], dtype=float)
    start = (np.array([orbitals] * 2), spins) if field.istype("UHF") else (orbitals, spins.sum(axis=0))
    with lib.with_omp_threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        second = field.newton()
        second.kernel(*start)
    return second.undo_soscf()


def molecule_record(molecule: gto.Mole) -> dict[str, Any]:
    """Enough to rebuild the AOs, as JSON. PySCF's own `loads` evaluates text, so it is not used."""
    return {
        "atoms": [[symbol, list(map(float, position))] for symbol, position in molecule._atom],
        "basis": _numbers(molecule._basis),
        "ecp": _numbers(molecule._ecp),
        "cartesian": bool(molecule.cart),
        "omega": float(molecule.omega),
        "nuclear_charges": molecule.atom_charges().tolist(),
    }


def recorded_molecule(record: dict[str, Any]) -> gto.Mole:
    atoms = [(str(symbol), _numbers(position)) for symbol, position in record["atoms"]]
    options = {"basis": _numbers(record["basis"]), "ecp": _numbers(record["ecp"]), "cart": record["cartesian"]}
    molecule = gto.M(atom=atoms, unit="bohr", spin=None, verbose=0, parse_arg=False, **options)
    molecule.omega = record["omega"]
    if "nuclear_charges" in record:  # a pseudopotential changes them, though it has no part in the AOs
        molecule._atm[:, gto.CHARGE_OF] = np.round(record["nuclear_charges"])
    return molecule


def _numbers(nested: Any) -> Any:
    """Lists of plain numbers. Text, which PySCF would take for a file or evaluate, cannot pass."""
    if isinstance(nested, dict):
        return {key: _numbers(value) for key, value in nested.items()}
    if isinstance(nested, list | tuple | np.ndarray):
        return [_numbers(item) for item in nested]
    return int(nested) if isinstance(nested, int | np.integer) else float(nested)


def _for_each_element(choice: str, needed: set[str], required: str | None) -> dict[str, str]:
    pieces = re.split(r"(?:^|[,;\s])\s*([A-Za-z]{1,2}|default)\s*[=:](?!\\)\s*", choice.strip())
    if os.path.exists(choice) or len(pieces) == 1:
        return dict.fromkeys(needed, choice.strip())
    names = {"default": pieces[0]} if pieces[0] else {}
    for label, name in zip(pieces[1::2], pieces[2::2], strict=True):
        if label != "default" and element_symbol(label) is None:
            raise InputError(f"unknown element {label!r} in {excerpt(choice)}")
        names[element_symbol(label) or label] = name.strip(" ,;")
    missing = sorted(needed - set(names)) if "default" not in names else []
    if required and missing:
        raise InputError(f"no {required} is given for {', '.join(missing)}")
    return {element: names.get(element) or names.get("default", "") for element in needed - set(missing)}


def _from_library(loader: Any, name: str, element: str) -> Any:
    if not _NAME.fullmatch(name) or os.path.isfile(name.partition("@")[0]):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return loader(name, element)
        except (RuntimeError, KeyError, ValueError, OSError, AssertionError, TypeError, IndexError):
            return None


def _load_basis(name: str, element: str) -> Shells:
    if os.path.isfile(name):
        if shells := parse_basis(read_text(name), name).get(element):
            return shells
        raise InputError(f"the basis file {name} has no functions for {element}")
    if "gth" in name.lower():
        raise InputError(f"the basis {name} needs a GTH pseudopotential: set it up in PySCF and use nomagic.NOMAGIC")
    if shells := _from_library(gto.basis.load, name, element):
        return shells
    if re.sub(r"[-_ ]", "", name.lower()) in gto.basis.ALIAS or _from_library(gto.basis.load, name, "C"):
        raise InputError(f"the basis {name} has no functions for {element}")
    raise InputError(f"unknown basis {excerpt(name)}: it is neither a name that PySCF knows nor a file")


def _load_ecp(name: str, element: str) -> Any:
    """Some bases keep their core potential under the family's name."""
    plain = re.sub(r"[-_ ]", "", name.lower().partition("@")[0])
    families = [name for pattern, name in _FAMILIES if re.match(pattern, plain)]
    candidates = [plain, plain.removeprefix("aug"), plain.replace("pwcv", "pv").removeprefix("aug"), *families]
    candidates += re.findall(r"^(ccecp(?:he|reg|28|36)?|bfd)", plain)
    return next(
        (found for candidate in candidates if (found := _from_library(gto.basis.load_ecp, candidate, element))), None
    )
