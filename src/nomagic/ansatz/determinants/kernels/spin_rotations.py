"""Kets whose spins have been rotated, so that each orbital has an alpha and a beta part."""

from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array


class KetRotations(NamedTuple):
    """Rotation t gives an orbital of spin σ the part action[t, σ, τ] in spin τ."""

    action: Array  # (T, 2, 2)
    #: (T, 2, 2): what the derivative by that part counts for. For a weighted sum, it is `action` times the weights.
    pull_back: Array
    #: The kets' number of alpha orbitals. Once they are rotated, it need not be the bras'.
    alpha: int


def rotation_arguments(rotations: KetRotations | None, alpha: int) -> tuple[int, int, Array | None, Array | None]:
    """As blocks.h takes them, for bras with `alpha` alpha orbitals."""
    if rotations is None:
        return 1, alpha, None, None
    action, pull_back = (np.ascontiguousarray(factors, dtype=float) for factors in rotations[:2])
    return len(action), rotations.alpha, action, pull_back
