"""Pairs whose orbital overlap V is singular, or nearly: exact interpolation between regular pairs.

Elimination with complete pivoting leaves a k × k block of V that is small. Adding t times a bra orbital to each of
those k ket orbitals adds t to that block's diagonal. Every matrix element and derivative is then a polynomial in t of
degree at most k, and V is well conditioned for t away from zero. Eight Chebyshev nodes give the value at t = 0
exactly for k ≤ 7, with no division by a small number.
"""

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES

# The regular formulas lose about ε/σ² in a derivative, for a least singular value σ.
SMALLEST_REGULAR = 2e-3
_SHIFT_BELOW = 0.02


def interpolation_rule(count: int) -> tuple[Array, Array]:
    """Nodes, and the weights that give a polynomial of degree below `count` at zero. An even count avoids zero."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    others = [np.delete(nodes, k) for k in range(count)]
    return nodes, np.array([np.prod(rest / (rest - node)) for rest, node in zip(others, nodes, strict=True)])


NODES, WEIGHTS = interpolation_rule(LANES)


@compiled
def regular_neighbours(bra: Array, ket: Array, alpha: int, out: Array, overlap: Array, partners: Array) -> bool:
    """Put the shifted kets in `out` (electrons, M, LANES). `overlap` and `partners` are scratch.

    False if there are eight or more tiny pivots: at least five of them multiply every result, which is then zero.
    """
    count, size = ket.shape
    for least in (_SHIFT_BELOW, SMALLEST_REGULAR):
        shifted = 0
        for first, last in ((0, alpha), (alpha, count)):
            shifted += _pair_small_pivots(bra, ket, first, last, least, overlap, partners)
        if shifted < LANES:
            for j in range(count):
                for p in range(size):
                    shift = 0.0 if partners[0, j] < 0 else bra[partners[0, j], p]
                    for lane in range(LANES):
                        out[j, p, lane] = ket[j, p] + NODES[lane] * shift
            return True
    return False


@compiled
def _pair_small_pivots(
    bra: Array, ket: Array, first: int, last: int, least: float, overlap: Array, partners: Array
) -> int:
    """partners[0, j] becomes the bra orbital to add to ket orbital j, or −1. Returns how many there are."""
    for j in range(first, last):
        partners[0, j] = partners[1, j] = 0  # not yet eliminated, as a row and as a column
        for i in range(first, last):
            total = 0.0
            for p in range(ket.shape[1]):
                total += ket[j, p] * bra[i, p]
            overlap[j, i] = total
    for remaining in range(last - first, 0, -1):
        row, column, largest = first, first, 0.0
        for j in range(first, last):
            for i in range(first, last):
                if partners[0, j] == 0 and partners[1, i] == 0 and abs(overlap[j, i]) > largest:
                    row, column, largest = j, i, abs(overlap[j, i])
        if largest < least:
            i = first
            for j in range(first, last):
                if partners[0, j] == 0:
                    while partners[1, i] < 0:
                        i += 1
                    partners[0, j] = i
                    i += 1
            return remaining
        partners[0, row] = partners[1, column] = -1
        for j in range(first, last):
            if partners[0, j] == 0:
                factor = overlap[j, column] / overlap[row, column]
                for i in range(first, last):
                    overlap[j, i] -= factor * overlap[row, i]
    return 0
