"""Small complex matrices, one for each determinant and walker. Arrays end in (2, walkers): real and imaginary parts."""

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, advance, fma, load, splat, store, where_larger
from nomagic.runtime.native import empty_aligned

_PAIR = 2 * LANES


def split(values: Array) -> Array:
    """From complex (..., walkers)."""
    parts = empty_aligned(*values.shape[:-1], 2, values.shape[-1])
    parts[..., 0, :], parts[..., 1, :] = values.real, values.imag
    return parts


def join(parts: Array) -> Array:
    return parts[..., 0, :] + 1j * parts[..., 1, :]


def eliminate(matrices: Array, *, invert: bool) -> tuple[Array, Array]:
    """The determinants (K, walkers) of `matrices` (K, n, n, 2, walkers), and for each walker the sum of 1/|pivot|².

    With `invert`, each matrix is replaced by the inverse of its transpose. That of a singular one means nothing.
    """
    count, size, _, _, walkers = matrices.shape
    determinants, smallness = np.empty((count, 2, walkers)), np.zeros(walkers)
    _eliminate(matrices, invert, determinants, smallness, empty_aligned(size, 2 * size, _PAIR))
    return join(determinants), smallness


@compiled
def _eliminate(matrices: Array, invert: bool, determinants: Array, smallness: Array, scratch: Array) -> None:
    """Lanes cannot swap different rows cheaply, so the rows below are added to the pivot's, to make it large."""
    count, size, _, _, walkers = matrices.shape
    row, work, zero, one = 2 * size * _PAIR, address(scratch, 0), splat(0.0), splat(1.0)
    for job in range(count * walkers // LANES):
        which, lane = divmod(job * LANES, walkers)
        matrix = address(matrices, which * size * size * 2 * walkers + lane)
        for i in range(size):
            for j in range(size):
                source, target = advance(matrix, (j * size + i) * 2 * walkers), advance(work, i * row + j * _PAIR)
                store(target, 0, load(source, 0))
                store(target, LANES, load(source, walkers))
                store(target, size * _PAIR, one if i == j else zero)
                store(target, size * _PAIR + LANES, zero)
        product_re, product_im, small = one, zero, load(address(smallness, 0), lane)
        for k in range(size):
            column, largest, squares = advance(work, k * _PAIR), splat(1e-140), zero
            for i in range(k + 1, size):
                for entry in (load(column, i * row), load(column, i * row + LANES)):
                    largest, squares = where_larger(entry, largest, entry, largest), fma(entry, entry, squares)
            re, im = load(column, k * row), load(column, k * row + LANES)
            largest = where_larger(re, largest, re, largest)
            weight = one / where_larger(re + largest, re - largest, largest, zero - largest)
            re = fma(weight, squares, re)
            product_re, product_im = product_re * re - product_im * im, product_re * im + product_im * re
            reciprocal = one / fma(re, re, fma(im, im, splat(1e-280)))
            small, re, im = small + reciprocal, re * reciprocal, im * reciprocal
            for j in range((k + 1) * _PAIR, row if invert else size * _PAIR, _PAIR):
                entries, sum_re, sum_im = advance(work, j), zero, zero
                for i in range((k + 1) * row, size * row, row):
                    a, b, c, d = load(column, i), load(column, i + LANES), load(entries, i), load(entries, i + LANES)
                    sum_re, sum_im = sum_re + fma(a, c, b * d), sum_im + (a * d - b * c)
                sum_re = fma(weight, sum_re, load(entries, k * row))
                sum_im = fma(weight, sum_im, load(entries, k * row + LANES))
                c, d = zero - fma(sum_re, re, sum_im * im), sum_re * im - sum_im * re
                minus_d = zero - d
                for i in range(0 if invert else (k + 1) * row, size * row, row):
                    a, b = load(column, i), load(column, i + LANES)
                    store(entries, i, fma(a, c, fma(b, minus_d, load(entries, i))))
                    store(entries, i + LANES, fma(a, d, fma(b, c, load(entries, i + LANES))))
                store(entries, k * row, zero - c)
                store(entries, k * row + LANES, minus_d)
        store(address(determinants, 2 * which * walkers), lane, product_re)
        store(address(determinants, 2 * which * walkers), walkers + lane, product_im)
        store(address(smallness, 0), lane, small)
        for i in range(size if invert else 0):
            for j in range(size):
                source = advance(work, i * row + (size + j) * _PAIR)
                target = advance(matrix, (i * size + j) * 2 * walkers)
                store(target, 0, load(source, 0))
                store(target, walkers, load(source, LANES))


@compiled
def scale(matrices: Array, factors: Array) -> None:
    """Multiply `matrices` (K, n, n, 2, walkers) by `factors` (K, 2, walkers), in place."""
    for k in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[2]):
                entry, factor = address(matrices[k, i, j], 0), address(factors[k], 0)
                walkers = factors.shape[2]
                for lane in range(0, walkers, LANES):
                    a, b = load(entry, lane), load(entry, walkers + lane)
                    c, d = load(factor, lane), load(factor, walkers + lane)
                    store(entry, lane, a * c - b * d)
                    store(entry, walkers + lane, fma(a, d, b * c))


@compiled
def multiply_rows(left: Array, right: Array, out: Array) -> None:
    """out[k, i, a] = Σ_j left[k, i, j] right[k, a, j]."""
    count, rows, inner, _, walkers = left.shape
    for k in range(count):
        for i in range(rows):
            for a in range(right.shape[1]):
                first, second, target = address(left[k, i], 0), address(right[k, a], 0), address(out[k, i, a], 0)
                for lane in range(0, walkers, LANES):
                    re = im = splat(0.0)
                    for j in range(lane, inner * 2 * walkers, 2 * walkers):
                        p, q = load(first, j), load(first, j + walkers)
                        r, s = load(second, j), load(second, j + walkers)
                        re, im = re + (p * r - q * s), im + fma(p, s, q * r)
                    store(target, lane, re)
                    store(target, walkers + lane, im)
