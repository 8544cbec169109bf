"""Pairs whose orbital overlap V is singular, or nearly: exact interpolation between regular pairs.

Elimination with complete pivoting leaves a k × k block of V that is small. Adding t times a bra orbital to each of
those k ket orbitals adds t to that block's diagonal. Every matrix element and derivative is then a polynomial in t of
degree at most k, and V is well conditioned for t away from zero. Eight Chebyshev nodes give the value at t = 0
exactly for k ≤ 7, with no division by a small number.
"""

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer

# The regular formulas lose about ε/σ² in a derivative, for a least singular value σ.
SMALLEST_REGULAR = 2e-3
_SHIFT_BELOW = 0.02


def interpolation_rule(count: int) -> tuple[Array, Array]:
    """Nodes, and the weights that give a polynomial of degree below `count` at zero. An even count avoids zero."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    others = [np.delete(nodes, k) for k in range(count)]
    return nodes, np.array([np.prod(rest / (rest - node)) for rest, node in zip(others, nodes, strict=True)])


NODES, WEIGHTS = interpolation_rule(LANES)


def are_singular(bras: Array, kets: Array, alpha: int) -> Array:
    """For pairs of determinants (..., electrons, M)."""
    spins = slice(0, alpha), slice(alpha, None)
    values = [np.linalg.svdvals(kets[..., own, :] @ bras[..., own, :].mT) for own in spins]
    return np.asarray((np.concatenate(values, axis=-1) < SMALLEST_REGULAR).any(axis=-1))


def neighbours_of(bras: Array, kets: Array, alpha: int) -> tuple[Array, Array]:
    """Which of the pairs matter, and the regular neighbours of their kets, as (pairs, nodes, electrons, M)."""
    neighbours, count = np.empty((*kets.shape, LANES)), kets.shape[1]
    scratch = np.empty((2, count, count)), np.empty((2, count), dtype=np.intp)
    pairs = zip(np.ascontiguousarray(bras), np.ascontiguousarray(kets), list(neighbours), strict=True)
    matters = np.array([regular_neighbours(bra, ket, alpha, out, *scratch) for bra, ket, out in pairs], dtype=bool)
    return matters, np.moveaxis(neighbours[matters], 3, 1)


@compiled
def regular_neighbours(bra: Array, ket: Array, alpha: int, out: Array, overlap: Array, partners: Array) -> bool:
    """Put the shifted kets in `out` (electrons, M, LANES). `overlap` and `partners` are scratch.

    False if the pair does not matter, as for `find_partners`.
    """
    count, size = ket.shape
    for j in range(count):
        for i in range(0 if j < alpha else alpha, alpha if j < alpha else count):
            total = 0.0
            for p in range(size):
                total += ket[j, p] * bra[i, p]
            overlap[0, j, i] = total
    if not find_partners(overlap, alpha, partners):
        return False
    for j in range(count):
        for p in range(size):
            shift = 0.0 if partners[0, j] < 0 else bra[partners[0, j], p]
            for lane in range(LANES):
                out[j, p, lane] = ket[j, p] + NODES[lane] * shift
    return True


@compiled
def find_partners(overlap: Array, split: int, partners: Array) -> bool:
    """For V = overlap[0], in two diagonal blocks that part at `split`: partners[0, j] becomes the bra orbital to add
    to ket orbital j, or −1. overlap[1] and partners[1] are scratch.

    False if there are eight or more tiny pivots: at least five of them multiply every result, which is then zero.
    """
    count = overlap.shape[1]
    for least in (_SHIFT_BELOW, SMALLEST_REGULAR):
        shifted = 0
        for first, last in ((0, split), (split, count)):
            shifted += _pair_small_pivots(overlap[0], first, last, least, overlap[1], partners)
        if shifted < LANES:
            return True
    return False


@compiled
def at_zero(values: Pointer) -> float:
    """The polynomial whose values at the `NODES` stand in the lanes, at t = 0."""
    total = 0.0
    for lane in range(LANES):
        total += WEIGHTS[lane] * values[lane]
    return total


@compiled
def is_singular(overlap: float, inverse_norm: float) -> bool:
    """From det V and ‖V⁻¹‖². Rounding error goes as S/σ³, so the other singular values can make up for a small one."""
    regular = SMALLEST_REGULAR**-2
    return not (inverse_norm < regular or (inverse_norm < 1e12 and overlap**2 * inverse_norm**3 < regular**2))


@compiled
def _pair_small_pivots(given: Array, first: int, last: int, least: float, overlap: Array, partners: Array) -> int:
    """Fill `partners` for one block, and return how many orbitals have one."""
    for j in range(first, last):
        partners[0, j] = partners[1, j] = 0  # not yet eliminated, as a row and as a column
        for i in range(first, last):
            overlap[j, i] = given[j, i]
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
