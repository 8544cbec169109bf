"""The irrep that a run in an active space is held to, by the rules of PySCF's FCI solver."""

from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto, symm
from pyscf.fci import addons

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.systems.workspace import ElectronWorkspace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.pyscf_methods.angular_momentum import momentum_of, momentum_square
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
