"""Pairs whose orbital overlap V is singular, or nearly: exact interpolation between regular pairs.

Elimination with complete pivoting leaves a k × k block of V that is small. Adding t times a bra orbital to each of
those k ket orbitals adds t to that block's diagonal. Every matrix element and derivative is then a polynomial in t of
degree at most k, and V is well conditioned for t away from zero. Eight Chebyshev nodes give the value at t = 0
exactly for k ≤ 7, with no division by a small number.
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.native import call

# The regular formulas lose about ε/σ² in a derivative, for a least singular value σ. singular.h has the same limit.
SMALLEST_REGULAR = 2e-3

NODES = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
#: They give the value at zero of a polynomial that is known at the `NODES`.
WEIGHTS = np.array([np.prod([other / (other - node) for other in NODES if other != node]) for node in NODES])


def are_singular(bras: Array, kets: Array, alpha: int) -> Array:
    """Whether V has a singular value under the limit, for pairs of determinants (..., electrons, M)."""
    spins = slice(0, alpha), slice(alpha, None)
    values = [np.linalg.svdvals(kets[..., spin, :] @ bras[..., spin, :].mT) for spin in spins]
    return np.asarray((np.concatenate(values, axis=-1) < SMALLEST_REGULAR).any(axis=-1))


def regular_neighbours(bras: Array, kets: Array, alpha: int) -> tuple[Array, Array]:
    """Which of the pairs matter, and the regular neighbours of their kets, as (pairs, nodes, electrons, M)."""
    pairs, count, _ = kets.shape
    matters, partners = np.empty(pairs, np.int64), np.empty((pairs, count), np.int64)
    call("find_partners", pairs, count, alpha, np.ascontiguousarray(kets @ bras.mT), matters, partners)
    kept = np.flatnonzero(matters)
    shifts = bras[kept[:, None], partners[kept]] * (partners[kept, :, None] >= 0)
    return matters > 0, kets[kept, None] + NODES[:, None, None] * shifts[:, None]
