"""A mean field's orbitals by their occupation, and an active space of so many of them around its gap."""

from typing import NamedTuple

import numpy as np
from pyscf import scf

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.chemistry.active.request import Counts
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.chemistry.mean_field import natural_orbitals
from nomagic.errors import InputError
from nomagic.linalg import diagonalise_within
from nomagic.wording import counted

_DEGENERATE = 1e-4  # hartree: wide enough for coordinates with four decimals


class ReferenceOrbitals(NamedTuple):
    """Doubly occupied, singly occupied and empty orbitals (AOs, count), each by rising level. Energies in hartree."""

    filled: Array
    singles: Array
    empty: Array
    levels: Array
    energy: float
    #: In words.
    kind: str

    @classmethod
    def of(cls, whole: WholeMolecule, field: scf.hf.SCF, kind: str) -> "ReferenceOrbitals":
        """An unrestricted one gives its natural orbitals."""
        alpha, beta = sorted(getattr(field, "nelec", field.mol.nelec), reverse=True)
        if np.ndim(field.mo_coeff[0]) == 1:
            order = np.lexsort((field.mo_energy, -np.round(field.mo_occ, 6)))
            orbitals, levels = np.asarray(field.mo_coeff)[:, order], np.asarray(field.mo_energy)[order]
            filled, singles, empty = np.split(orbitals, [beta, alpha], axis=1)
            return cls(filled, singles, empty, levels, float(field.e_tot), kind)
        fock = np.mean(field.get_fock(dm=field.make_rdm1()), axis=0)
        blocks = np.split(natural_orbitals(field, whole.metric), [beta, alpha], axis=1)
        values, (filled, singles, empty) = zip(*(diagonalise_within(block, fock) for block in blocks), strict=True)
        return cls(filled, singles, empty, np.concatenate(values), float(field.e_tot), kind)

    @property
    def unpaired(self) -> int:
        return self.singles.shape[1]


def max_unpaired_in(counts: Counts, electrons: int, orbitals: int, least: int) -> int:
    """The most unpaired electrons that the space can hold. It must be possible in a molecule of that size."""
    name, ncore = f"--active {counts}", (electrons - counts.electrons) // 2
    if counts.electrons > electrons:
        raise InputError(f"{name} asks for more than the molecule's {counted(electrons, 'electron')}")
    if (electrons - counts.electrons) % 2:
        parity = "odd" if electrons % 2 else "even"
        raise InputError(
            f"{name} would leave an electron unpaired in the core: of {electrons}, take an {parity} number"
        )
    if ncore + counts.orbitals > orbitals:
        raise InputError(f"{name} needs more orbitals than the {orbitals - ncore} that the basis has above the core")
    if (most := most_unpaired(counts.orbitals, counts.electrons)) < least:
        raise InputError(f"{name} cannot hold the {counted(least, 'unpaired electron')} of this spin")
    return most


def select_around_gap(mf: ReferenceOrbitals, counts: Counts) -> tuple[Array, Array]:
    """The core (AOs, ncore) and the active orbitals (AOs, ncas), by counting. No degenerate level may be split."""
    filled, orbitals = mf.filled.shape[1], np.hstack(mf[:3])
    first = filled - (counts.electrons - mf.unpaired) // 2
    end = first + counts.orbitals
    # The places between two levels that belong together. The gap between two occupations is never one.
    tied = set((np.flatnonzero(abs(np.diff(mf.levels)) < _DEGENERATE) + 1).tolist())
    tied -= {filled, filled + mf.unpaired} if mf.unpaired or first < filled < end else set()
    if tied & {first, end}:
        place = first if first in tied else end
        lower = next(at for at in range(first, -1, -1) if at not in tied)
        upper = next(at for at in range(end, len(mf.levels) + 1) if at not in tied)
        enlarged = Counts(counts.electrons + 2 * (first - lower), upper - lower)
        raise InputError(
            f"--active {counts} splits a degenerate level: orbitals {place - 1} and {place}, counted from 0, both lie "
            f"at {mf.levels[place]:.4f} Ha. {enlarged} keeps it whole"
        )
    return orbitals[:, :first], orbitals[:, first:end]
