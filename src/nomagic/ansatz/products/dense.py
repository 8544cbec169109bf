"""All the levels of all sites, as a dense space. Its order is that of `numpy.kron` over the blocks."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from nomagic.aliases import Array
from nomagic.ansatz.products.blocks import Blocks
from nomagic.ansatz.products.terms import TermSum
from nomagic.solver.exact.space import Factors, OrthogonalBasis, SparseSpace, build_products

_MOST_TO_LIST = 1e5


class ProductSpace(SparseSpace):
    def __init__(self, operator: TermSum, blocks: Blocks, dtype: type) -> None:
        super().__init__(build_matrix(operator, blocks.dimensions, np.concatenate(blocks.groups)))
        self._blocks, self._dtype = blocks, dtype

    def permutation(self, sources: Array, factors: Array) -> tuple[Array, Array]:
        columns, targets = self._blocks.columns, np.argsort(sources)
        places = np.concatenate(
            list(map(np.multiply, map(np.arange, self._blocks.sizes), _strides(self._blocks.sizes)))
        )
        return (
            _outer(np.add, (places[targets[block]] for block in columns)),
            _outer(np.multiply, (factors[targets[block]] for block in columns)),
        )

    def factorise(self, components: Array) -> Factors:
        parts = [components[:, columns] for columns in self._blocks.columns]
        half = int(np.searchsorted(np.cumprod(self._blocks.sizes), math.isqrt(self.size), side="right"))
        (left, of_left), (right, of_right) = (
            build_products(side, len(components)) for side in (parts[:half], parts[half:])
        )
        return Factors(left, right, lambda first, second: np.hstack([*of_left(first), *of_right(second)]))

    def orthogonal_bases(self, vectors: Array) -> list[OrthogonalBasis]:
        """Of the blocks' levels, and of the eigenvectors of their reduced density matrices."""
        rotated, rotations = vectors, []
        for size, stride in zip(self._blocks.sizes, _strides(self._blocks.sizes), strict=True):
            parts = rotated.reshape(-1, size, stride).swapaxes(0, 1).reshape(size, -1)
            rotations.append(np.linalg.eigh(-parts @ parts.conj().T)[1])
            rotated = (rotations[-1].conj().T @ parts).reshape(size, -1, stride).swapaxes(0, 1)
        given, rotation = OrthogonalBasis(vectors, self._products), block_diag(*rotations)
        natural = OrthogonalBasis(rotated.reshape(vectors.shape), lambda at: self._products(at) @ rotation.T, rotation)
        return [given, natural]

    def _products(self, indices: Array) -> Array:
        sizes = self._blocks.sizes
        rows = np.zeros((len(indices), sizes.sum()), dtype=self._dtype)
        np.put_along_axis(rows, indices[:, None] // _strides(sizes) % sizes + np.cumsum(sizes) - sizes, 1.0, axis=1)
        return rows


def count_diagonals(operator: TermSum) -> float:
    """The entries in a row of the operator's matrix, at most."""
    shifts = [list(_cyclic_diagonals(np.asarray(matrix))) for matrix in operator.matrices]
    if (most := sum(math.prod(float(len(shifts[at])) for _, at in term) for term in operator.terms)) > _MOST_TO_LIST:
        return most
    choices = (product(*([(site, shift) for shift in shifts[at]] for site, at in term)) for term in operator.terms)
    return len({tuple(move for move in moves if move[1]) for options in choices for moves in options})


def _cyclic_diagonals(matrix: Array) -> dict[int, Array]:
    """Entry i of diagonal d is matrix[i, (i + d) mod n]. A Pauli matrix has just one."""
    rows = np.arange(len(matrix))
    return {shift: entries for shift in range(len(matrix)) if (entries := matrix[rows, np.roll(rows, -shift)]).any()}


def build_matrix(operator: TermSum, dimensions: Array, order: Array) -> sparse.csr_array:
    """With the sites in that `order`. Products of the same cyclic diagonals share their places, and are added first."""
    diagonals, is_real = [_cyclic_diagonals(np.asarray(matrix)) for matrix in operator.matrices], operator.is_real
    sizes, identities = dimensions[order], [{0: np.ones(size)} for size in dimensions]
    size = math.prod(sizes.tolist())
    sums: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(size, dtype=float if is_real else complex))
    sums[(0,) * len(order)] += 0
    for term, value in operator.terms.items():
        acting = {site: diagonals[at] for site, at in term}
        for choice in product(*(acting.get(site, identities[site]).items() for site in order)):
            shifts, entries = zip(*choice, strict=True)
            sums[shifts] += _outer(np.multiply, [np.array([value.real if is_real else value]), *entries])
    moved = [
        [np.roll(np.arange(n), -shift) * stride for shift in range(n)]
        for n, stride in zip(sizes, _strides(sizes), strict=True)
    ]
    columns = [_outer(np.add, map(list.__getitem__, moved, shifts)).astype(np.int32) for shifts in sums]
    entries, starts = np.column_stack(list(sums.values())).ravel(), np.arange(0, size * len(sums) + 1, len(sums))
    return sparse.csr_array((entries, np.column_stack(columns).ravel(), starts), shape=(size, size))


def _strides(sizes: Array) -> Array:
    return np.cumprod(np.r_[1, sizes[:0:-1]])[::-1]


def _outer(operation: np.ufunc, parts: Iterable[Array]) -> Array:
    """Flattened, with the first part slowest. It is built from the last, so that the inner loop is the long one."""
    return reduce(lambda tail, part: operation.outer(part, tail).ravel(), reversed(list(parts)))
