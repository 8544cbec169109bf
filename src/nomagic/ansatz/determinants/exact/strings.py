"""The occupation strings of one spin, in PySCF's order, and what orbitals and their permutations do to them."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.solver.exact.space import build_products

_ROWS_AT_ONCE = 256


@cache
def list_strings(size: int, count: int) -> tuple[Array, Array]:
    """As ascending bit masks, and as (strings, count) occupied orbitals."""
    listed = list(combinations(range(size), count))
    occupied = np.array(listed, dtype=np.int64).reshape(len(listed), count)
    masks = (1 << occupied).sum(axis=1)
    return np.sort(masks), occupied[masks.argsort()]


def minors(orbitals: Array) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
    """(N, strings): the amplitudes of determinants (N, n, M), by Laplace's expansion, and the pull-back to each row."""
    count, electrons, size = orbitals.shape
    maps = [_wedge(size, filled) for filled in range(1, electrons + 1)]
    return build_products(list(orbitals.swapaxes(0, 1)), count, maps)


@cache
def _wedge(size: int, count: int) -> sparse.csr_array:
    """From a string of `count` − 1 electrons and one more orbital, to the string of them all."""
    (masks, occupied), shorter = list_strings(size, count), list_strings(size, count - 1)[0]
    columns = np.searchsorted(shorter, masks[:, None] ^ 1 << occupied) * size + occupied
    signs = np.tile((-1.0) ** np.arange(count)[::-1], len(masks))
    starts = np.arange(0, columns.size + 1, count)
    return sparse.csr_array((signs, columns.ravel(), starts), shape=(len(masks), len(shorter) * size))


def transform_strings(matrix: Array, count: int) -> Array:
    """(strings, strings): row I has the amplitudes of string I once orbital p becomes row p of the `matrix`."""
    occupied = list_strings(len(matrix), count)[1]
    parts = range(0, len(occupied), _ROWS_AT_ONCE)
    return np.vstack([minors(matrix[occupied[first : first + _ROWS_AT_ONCE]])[0] for first in parts])


def transform_vectors(vectors: Array, matrix: Array, electrons: tuple[int, int]) -> Array:
    """CI matrices (..., alpha strings, beta strings), once orbital p of both spins becomes row p of the `matrix`."""
    alpha = transform_strings(matrix, electrons[0])
    return alpha.T @ vectors @ (alpha if electrons[0] == electrons[1] else transform_strings(matrix, electrons[1]))


def permute_strings(targets: Array, signs: Array, count: int) -> tuple[Array, Array]:
    """The string that each becomes, and its sign, if orbital p becomes signs[p] times orbital targets[p]."""
    masks, occupied = list_strings(len(targets), count)
    moved = targets[occupied]
    inversions = np.triu(moved[:, :, None] > moved[:, None, :]).sum(axis=(1, 2))
    return np.searchsorted(masks, (1 << moved).sum(axis=1)), signs[occupied].prod(axis=1) * (-1.0) ** inversions


def swap_holes_and_particles(vector: Array, size: int, electrons: tuple[int, int]) -> Array:
    """The CI matrix of the same state over the orbitals that are empty, up to its sign."""
    signs = [(-1.0) ** list_strings(size, count)[1].sum(axis=1) for count in electrons]
    return np.ascontiguousarray((vector * np.outer(*signs))[::-1, ::-1])
