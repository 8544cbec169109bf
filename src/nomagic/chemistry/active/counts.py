"""So many electrons in so many of a mean field's orbitals, around its gap."""

import numpy as np

from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.arrays import Array
from nomagic.chemistry.active.reference import ReferenceOrbitals
from nomagic.chemistry.active.request import Counts
from nomagic.errors import InputError
from nomagic.wording import counted

_DEGENERATE = 1e-4  # hartree: wide enough for coordinates with four decimals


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
