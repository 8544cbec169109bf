"""Pairs whose orbital overlap V is singular, or nearly: exact interpolation between regular pairs.

Add t times the bra's partner orbital to each ket orbital whose singular value is small. With k such orbitals, every
matrix element and derivative is a polynomial in t of degree at most k, and V is well conditioned for t away from zero.
Eight Chebyshev nodes give the value at t = 0 exactly for k ≤ 7, with no division by a small number.
"""

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.lanes import LANES

# The regular formulas lose about ε/σ² in a derivative, for a least singular value σ.
SMALLEST_REGULAR = 2e-3
_SHIFT_BELOW = 0.05


def interpolation_rule(count: int) -> tuple[Array, Array]:
    """Nodes, and the weights that give a polynomial of degree below `count` at zero. An even count avoids zero."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return nodes, np.array(
        [np.prod(np.delete(nodes, k) / (np.delete(nodes, k) - node)) for k, node in enumerate(nodes)]
    )


NODES, WEIGHTS = interpolation_rule(LANES)


def regular_neighbours(bras: Array, kets: Array, alpha: int) -> tuple[Array, Array]:
    """For pairs of orthonormal determinants (P, electrons, M), the shifted kets (P, electrons, M, LANES).

    Also returns a mask of the pairs that matter. The others have eight or more tiny singular values, of which at
    least five multiply every result.
    """
    spins = (slice(0, alpha), slice(alpha, None))
    factors = [np.linalg.svd(kets[:, spin] @ bras[:, spin].swapaxes(1, 2)) for spin in spins]
    values = np.concatenate([factor.S for factor in factors], axis=1)
    shifted = (values < _SHIFT_BELOW) & (values.argsort(axis=1).argsort(axis=1) < LANES - 1)
    shift = np.concatenate(
        [
            (factor.U * shifted[:, None, spin]) @ factor.Vh @ bras[:, spin]
            for factor, spin in zip(factors, spins, strict=True)
        ],
        axis=1,
    )
    matters = (values < SMALLEST_REGULAR).sum(axis=1) < LANES
    return kets[..., None] + shift[..., None] * NODES, matters
