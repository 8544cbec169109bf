"""Linear algebra on matrices whose elements are lanes. Arguments are pointers and strides, as in BLAS."""

import math

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, advance, fma, load, splat, store, where_larger


def empty_aligned(*shape: int) -> Array:
    """An uninitialised array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape)
    spare = np.empty(size + LANES)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + size].reshape(shape)


def into_lanes(rows: Array) -> Array:
    """(K, ...) to (blocks, ..., LANES). The last row fills the spare lanes."""
    blocks = -(-len(rows) // LANES)
    padded = rows[np.minimum(np.arange(blocks * LANES), len(rows) - 1)].reshape(blocks, LANES, -1)
    packed = empty_aligned(blocks, *rows.shape[1:], LANES)
    packed.reshape(blocks, -1, LANES)[...] = padded.swapaxes(1, 2)
    return packed


def from_lanes(packed: Array, count: int) -> Array:
    """(blocks, ..., LANES) to `count` flat rows."""
    return packed.reshape(len(packed), -1, LANES).swapaxes(1, 2).reshape(len(packed) * LANES, -1)[:count]


@compiled
def transform(
    rows: int, inner: int, a: Pointer, a_row: int, a_column: int, b: Pointer, b_row: int, out: Pointer, out_row: int
) -> None:
    """out[i] = Σ_p a[i, p] b[p], for scalars a and lanes b.

    Five rows at a time keep the multiply-add units busy and fit in sixteen registers. A short last group repeats a row.
    """
    last = rows - 1
    for i0 in range(0, rows, 5):
        i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
        sum0 = sum1 = sum2 = sum3 = sum4 = splat(0.0)
        for p in range(inner):
            column, lanes = advance(a, p * a_column), load(b, p * b_row)
            sum0 = fma(splat(column[i0 * a_row]), lanes, sum0)
            sum1 = fma(splat(column[i1 * a_row]), lanes, sum1)
            sum2 = fma(splat(column[i2 * a_row]), lanes, sum2)
            sum3 = fma(splat(column[i3 * a_row]), lanes, sum3)
            sum4 = fma(splat(column[i4 * a_row]), lanes, sum4)
        store(out, i0 * out_row, sum0)
        store(out, i1 * out_row, sum1)
        store(out, i2 * out_row, sum2)
        store(out, i3 * out_row, sum3)
        store(out, i4 * out_row, sum4)


@compiled
def multiply(
    rows: int,
    columns: int,
    inner: int,
    a: Pointer,
    a_row: int,
    a_column: int,
    b: Pointer,
    b_row: int,
    b_column: int,
    out: Pointer,
    out_row: int,
) -> None:
    """out[i, j] = Σ_k a[i, k] b[k, j], a separate matrix product in each lane."""
    last = columns - 1
    for i in range(rows):
        for j0 in range(0, columns, 5):
            j1, j2, j3, j4 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last), min(j0 + 4, last)
            sum0 = sum1 = sum2 = sum3 = sum4 = splat(0.0)
            for k in range(inner):
                factor, row = load(a, i * a_row + k * a_column), advance(b, k * b_row)
                sum0 = fma(factor, load(row, j0 * b_column), sum0)
                sum1 = fma(factor, load(row, j1 * b_column), sum1)
                sum2 = fma(factor, load(row, j2 * b_column), sum2)
                sum3 = fma(factor, load(row, j3 * b_column), sum3)
                sum4 = fma(factor, load(row, j4 * b_column), sum4)
            target = advance(out, i * out_row)
            store(target, j0 * LANES, sum0)
            store(target, j1 * LANES, sum1)
            store(target, j2 * LANES, sum2)
            store(target, j3 * LANES, sum3)
            store(target, j4 * LANES, sum4)


@compiled
def invert(size: int, matrix: Pointer, row: int, inverse: Pointer, determinant: Pointer) -> None:
    """Gauss-Jordan elimination. Destroys `matrix`; multiplies into `determinant`.

    Lanes cannot swap different rows cheaply. So the rows below are added to the pivot's, each weighted by its entry in
    that column, which makes the pivot the largest. A singular lane ends with infinities or NaNs, and does not disturb
    the others.
    """
    width = size * LANES
    for i in range(size):
        for j in range(size):
            store(inverse, i * width + j * LANES, splat(1.0 if i == j else 0.0))
    product = load(determinant, 0)
    for k in range(size):
        column = advance(matrix, k * LANES)
        diagonal = largest = load(column, k * row)
        squares = splat(0.0)
        for i in range(k + 1, size):
            entry = load(column, i * row)
            largest, squares = where_larger(entry, largest, entry, largest), fma(entry, entry, squares)
        weight = splat(1.0) / where_larger(diagonal + largest, diagonal - largest, largest, splat(0.0) - largest)
        pivot = fma(weight, squares, diagonal)
        product, reciprocal = product * pivot, splat(1.0) / pivot
        for target, stride, first in ((matrix, row, (k + 1) * LANES), (inverse, width, 0)):
            for j in range(first, width, LANES):
                added = splat(0.0)
                for i in range(k + 1, size):
                    added = fma(load(column, i * row), load(target, i * stride + j), added)
                scaled = fma(weight, added, load(target, k * stride + j)) * reciprocal
                for i in range(size):
                    store(target, i * stride + j, load(target, i * stride + j) - load(column, i * row) * scaled)
                store(target, k * stride + j, scaled)
    store(determinant, 0, product)
