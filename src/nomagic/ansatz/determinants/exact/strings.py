"""The occupation strings of one spin, in PySCF's order, and what orbitals and their permutations do to them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.solver.exact.space import build_products

_MOST_FOR_A_MATRIX = 300  # strings. Its size is their square.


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


def build_transformation(matrix: Array, electrons: tuple[int, int]) -> Callable[[Array], Array]:
    """For CI matrices (..., alpha strings, beta strings): orbital p becomes row p of the orthogonal `matrix`."""
    on_strings = {count: _on_strings(matrix, count) for count in set(electrons)}
    alpha, beta = (on_strings[count] for count in electrons)
    return lambda vectors: np.ascontiguousarray(beta(alpha(vectors).swapaxes(-1, -2)).swapaxes(-1, -2))


def _on_strings(matrix: Array, count: int) -> Callable[[Array], Array]:
    """It acts on the last axis but one. Many strings take Givens rotations of neighbours, which change no sign."""
    masks, occupied = list_strings(len(matrix), count)
    if len(masks) <= _MOST_FOR_A_MATRIX:
        return partial(np.matmul, minors(matrix[occupied])[0].T)
    rest, rotations = matrix.copy(), []
    for column in range(len(matrix)):
        for row in range(len(matrix) - 2, column - 1, -1):
            if length := rest[row + 1, column] and np.hypot(*rest[row : row + 2, column]):
                cosine, sine = rest[row : row + 2, column] / length
                rest[row : row + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ rest[row : row + 2]
                rotations.append((row, cosine, sine))
    pairs = [[np.flatnonzero(masks >> row & 3 == bits) for bits in (1, 2)] for row in range(len(matrix) - 1)]

    def transform(vectors: Array) -> Array:
        vectors = np.array(vectors, order="C")
        for row, cosine, sine in rotations:
            here, there = pairs[row]
            first, second = vectors[..., here, :], vectors[..., there, :]
            vectors[..., here, :], vectors[..., there, :] = (
                cosine * first + sine * second,
                cosine * second - sine * first,
            )
        return vectors * rest.diagonal()[occupied].prod(axis=1)[:, None]

    return transform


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
