"""Pairs whose orbital overlap V is singular, or nearly: exact interpolation between regular pairs.

Elimination with complete pivoting leaves a k × k block of V that is small. Adding t times a bra orbital to each of
those k ket orbitals adds t to that block's diagonal. Every matrix element and derivative is then a polynomial in t of
degree at most k, and V is well conditioned for t away from zero. Eight Chebyshev nodes give the value at t = 0
exactly for k ≤ 7, with no division by a small number.
"""

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, fma, load, splat, store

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
    neighbours = np.empty((*kets.shape, LANES))
    pairs = zip(np.ascontiguousarray(bras), np.ascontiguousarray(kets[..., None]), list(neighbours), strict=True)
    matters = np.array([regular_neighbours(bra, ket, 0, alpha, out) for bra, ket, out in pairs], dtype=bool)
    return matters, np.moveaxis(neighbours[matters], 3, 1)


@compiled
def regular_neighbours(bra: Array, kets: Array, lane: int, alpha: int, out: Array) -> bool:
    """Put the neighbours of one of the `kets` (electrons, M, lanes) in `out`. False if the pair does not matter."""
    count, size = bra.shape
    overlap = np.empty((count, count, 1))
    for j in range(count):
        for i in range(0 if j < alpha else alpha, alpha if j < alpha else count):
            total = 0.0
            for p in range(size):
                total += kets[j, p, lane] * bra[i, p]
            overlap[j, i, 0] = total
    matters, partners = find_partners(overlap, 0, alpha)
    if matters:
        shift_orbitals(kets, lane, partners, bra, 0, count, out)
    return matters


@compiled
def find_partners(overlaps: Array, lane: int, split: int) -> tuple[bool, Array]:
    """Whether the pair matters, and for each ket orbital the bra orbital to add to it, or −1.

    V is the leading square of `overlaps` (electrons, columns, lanes), in two diagonal blocks that part at `split`. With
    eight or more tiny pivots, at least five of them multiply every result, which is then zero and does not matter.
    """
    count = len(overlaps)
    overlap, partners = np.empty((count, count)), np.empty((2, count), np.intp)
    for least in (_SHIFT_BELOW, SMALLEST_REGULAR):
        shifted = 0
        for first, last in ((0, split), (split, count)):
            for j in range(first, last):
                partners[0, j] = partners[1, j] = 0  # not yet eliminated, as a row and as a column
                for i in range(first, last):
                    overlap[j, i] = overlaps[j, i, lane]
            shifted += _pair_small_pivots(overlap, first, last, least, partners)
        if shifted < LANES:
            return True, partners[0]
    return False, partners[0]


@compiled
def shift_orbitals(kets: Array, lane: int, partners: Array, bra: Array, first: int, last: int, out: Array) -> None:
    """Spread one of the `kets` over the lanes of `out`, shifted along those partners that lie in first:last."""
    count, size = bra.shape
    nodes = load(address(NODES, 0), 0)
    for j in range(count):
        for p in range(size):
            shift = bra[partners[j], p] if first <= partners[j] < last else 0.0
            store(address(out, 0), (j * size + p) * LANES, fma(nodes, splat(shift), splat(kets[j, p, lane])))


@compiled
def shift_overlap(overlaps: Array, lane: int, partners: Array, nodes: Array, out: Array) -> None:
    """The same for a ket's overlaps with the bra's orbitals, where the shift of an orbital changes one number."""
    count, columns, _ = overlaps.shape
    for j in range(count):
        row = address(out, j * columns * LANES)
        for i in range(columns):
            store(row, i * LANES, splat(overlaps[j, i, lane]))
        if partners[j] >= 0:
            store(row, partners[j] * LANES, load(row, partners[j] * LANES) + load(address(nodes, 0), 0))


@compiled
def interpolate(at_nodes: Array, matters: bool, out: Array, lane: int) -> None:
    """Each row of `at_nodes` holds a polynomial's values at the `NODES`. Put its value at t = 0 in a lane of `out`."""
    for x in range(len(out)):
        total, values = 0.0, address(at_nodes, x * LANES)
        for node in range(LANES):
            total += WEIGHTS[node] * values[node]
        out[x, lane] = total if matters else 0.0


@compiled
def is_singular(overlap: float, inverse_norm: float) -> bool:
    """From det V and ‖V⁻¹‖². Rounding error goes as S/σ³, so the other singular values can make up for a small one."""
    regular = SMALLEST_REGULAR**-2
    return not (inverse_norm < regular or (inverse_norm < 1e12 and overlap**2 * inverse_norm**3 < regular**2))


@compiled
def _pair_small_pivots(overlap: Array, first: int, last: int, least: float, partners: Array) -> int:
    """Eliminate within one block, fill partners[0] for it, and return how many orbitals have one."""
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
