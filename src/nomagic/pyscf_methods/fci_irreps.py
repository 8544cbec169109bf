"""The irrep that a run in an active space is held to, by the rules of PySCF's FCI solver."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from pyscf import gto, symm
from pyscf.fci import addons

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.systems.workspace import ElectronWorkspace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.errors import InputError
from nomagic.solver.settings import Settings
from nomagic.solver.symmetry import Symmetry


@dataclass(frozen=True)
class Irreps:
    """PySCF's numbers for the irreps of the orbitals (`orbsym`), and its `number` for that of the state."""

    orbsym: Array
    number: int | None
    #: `wfnsym` as the user gave it.
    name: int | str | None
    #: Whether `number` also stands for a |Lz|.
    is_linear: bool

    def guess_wfnsym(self, state: object, electrons: tuple[int, int]) -> "Irreps":
        """With the irrep of a starting state, or else that of the determinant which fills the first orbitals."""
        abelian = self.orbsym % 10
        if isinstance(state, np.ndarray):
            return replace(self, number=addons.guess_wfnsym(state, len(abelian), electrons, abelian), is_linear=False)
        if isinstance(state, DeterminantWavefunction):
            return replace(self, number=_measure_irrep(state, abelian), is_linear=False)
        unpaired = self.orbsym[min(electrons) : max(electrons)]
        momentum = sum(map(symm.basis.linearmole_irrep2momentum, unpaired)) if self.is_linear else 0
        number = int(np.bitwise_xor.reduce(unpaired % 10) + abs(momentum) // 2 * 10)
        return replace(self, number=number, name=number)

    def sector(self, electrons: int) -> str | None:
        """None if there is nothing to project on."""
        if self.number is None:
            return None
        if np.ptp(self.orbsym % 10):
            return str(self.number % 10)
        if self.number % 10 != self.orbsym[0] % 10 * (electrons % 2):
            raise InputError(f"no state of the active space has the wfnsym {self.name}: its orbitals have one irrep")
        return None

    def require_momentum(self, states: tuple[DeterminantWavefunction, ...], integrals: Integrals) -> None:
        """Projection is on the abelian subgroup, where Σ and Δ, or Π and Φ, share their sectors."""
        if self.number is None or not self.is_linear:
            return
        for state in states:
            lz2 = momentum_square(state, integrals, self.orbsym)
            if lz2 is not None and abs(lz2 - momentum_of(self.number) ** 2) > 1.5:
                raise InputError(
                    f"wfnsym {self.name} has |Lz| = {momentum_of(self.number)}, but a "
                    f"state with <Lz^2> = {lz2:.1f} lies lower in the same irrep of the abelian subgroup, which is "
                    "all that FCISolver projects on: use that subgroup (C2v or D2h), and more roots"
                )


class BothSpinParities(Fermions):
    """Projection keeps the roots to even or to odd total spins. Here it leaves that out, as `wfnsym` does."""

    def workspace(self, settings: Settings, start: DeterminantWavefunction | None) -> ElectronWorkspace:
        workspace = super().workspace(settings, start)
        if (group := workspace.symmetry) is not None and any(name.endswith(",odd") for name in group.sectors):
            half = len(group) // 2  # the operations without the spin flip
            sectors = {name.rpartition(",")[0]: 2 * weights[:half] for name, weights in group.sectors.items()}
            operations = group.sources[:half], group.factors[:half], group.characters[:half, :half]
            workspace.symmetry = Symmetry("the orbitals' irreps", *operations, sectors)
        return workspace


def read_irreps(orbsym: Array | None, wfnsym: int | str | None, molecule: gto.Mole | None) -> Irreps | None:
    """From PySCF's attributes of those names. None if the orbitals have no irreps."""
    if orbsym is None or not len(orbsym):
        if wfnsym is not None:
            raise InputError("wfnsym needs the orbitals' irreps: give the molecule its symmetry, or set orbsym")
        return None
    group = getattr(molecule, "groupname", None)
    if isinstance(wfnsym, str) and group is None:
        raise InputError("to give wfnsym by name, also set fcisolver.mol")
    number = int(symm.irrep_name2id(group, wfnsym)) if isinstance(wfnsym, str) else wfnsym
    # A linear molecule also shows in an irrep such as E2, and in PySCF's note of the pairs of orbitals.
    seems_linear = hasattr(orbsym, "degen_mapping") or 10 <= (number or 0) < 100
    return Irreps(np.asarray(orbsym, dtype=int), number, wfnsym, group in ("Coov", "Dooh") if group else seems_linear)


def _measure_irrep(state: DeterminantWavefunction, irreps: Array) -> int:
    """Each bit of an irrep's number is the sign that one operation gives it."""

    def is_odd(bit: int) -> bool:
        signs = np.where(irreps & bit, -1.0, 1.0)[:, None]
        return state.overlap(replace(state, alpha=signs * state.alpha, beta=signs * state.beta)) < 0

    return sum(bit for bit in (1, 2, 4) if is_odd(bit))


def momentum_of(irrep: int) -> int:
    """|Λ|, for an irrep of C∞v or D∞h as PySCF numbers them."""
    return irrep // 10 * 2 + (irrep % 10 in (2, 3, 6, 7))


def momentum_square(state: DeterminantWavefunction, integrals: Integrals, orbsym: Array) -> float | None:
    """<Lz²> in units of ħ². None if the active space is not invariant under rotations about the axis."""
    generator = _generator(integrals, orbsym.tolist())
    if generator is None:
        return None
    two_body = np.einsum("pq,rs,pqrs->", generator, generator, state.rdm2(), optimize=True)
    return -float(two_body + np.vdot(generator @ generator, state.rdm1s().sum(axis=0)))


def _generator(integrals: Integrals, orbsym: list[int]) -> Array | None:
    """−i Lz: the real antisymmetric matrix that rotates x orbitals into y ones, and keeps the integrals."""
    norb, tensor = integrals.size, integrals.two_body.among(np.eye(integrals.size))
    pairs = [
        (p, q)
        for p, q in product(range(norb), repeat=2)
        if momentum_of(orbsym[p]) and orbsym[p] + 1 == orbsym[q] and orbsym[q] % 2
    ]
    if not pairs:
        return None
    units, changes = np.zeros((len(pairs), norb, norb)), []
    for unit, (p, q) in zip(units, pairs, strict=True):
        unit[p, q], unit[q, p] = 1, -1
        change = np.tensordot(unit, tensor, axes=1)
        change = change + change.swapaxes(0, 1)
        change = change + change.transpose(2, 3, 0, 1)
        commutator = unit @ integrals.one_body[0] - integrals.one_body[0] @ unit
        changes.append(np.r_[change[np.tril_indices(norb)][:, *np.tril_indices(norb)].ravel(), commutator.ravel()])
    values, vectors = np.linalg.eigh(np.array(changes) @ np.array(changes).T)
    if values[0] > 1e-6:
        return None
    generator = np.tensordot(vectors[:, 0], units, axes=1)
    return generator * np.linalg.norm([momentum_of(irrep) for irrep in orbsym]) / np.linalg.norm(generator)
