"""All the occupation-number states of the bosons, as a dense space."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from nomagic.aliases import Array
from nomagic.ansatz.condensates.ansatz import BosonTerms
from nomagic.solver.exact.space import Factors, SparseSpace


class FockSpace(SparseSpace):
    has_costly_overlaps = True

    def __init__(self, terms: BosonTerms, particles: int) -> None:
        size = len(terms.one_body)
        walls = list(combinations(range(particles + size - 1), size - 1))
        walls_array = np.array(walls, dtype=int).reshape(len(walls), size - 1)
        occupations = np.diff(walls_array, axis=1, prepend=-1, append=particles + size - 1) - 1
        # A state is found by a linear hash, which a term changes by a constant.
        self._hash = np.random.default_rng(0).integers(2**62 // particles, size=size)
        self._occupations = occupations[np.argsort(occupations @ self._hash)]
        self._keys, self._particles = self._occupations @ self._hash, particles
        self._weights = np.exp((gammaln(particles + 1) - gammaln(self._occupations + 1).sum(axis=1)) / 2)
        parts = [self._term(terms.constant, [], [])]
        parts += [self._term(terms.one_body[p, q], [p], [q]) for p, q in np.argwhere(terms.one_body)]
        parts += [
            self._term(value / 2, at[::2], at[1::2]) for at, value in zip(terms.indices, terms.values, strict=True)
        ]
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        super().__init__(sparse.csr_array((entries, (rows, columns)), shape=(len(walls),) * 2))

    def _term(self, value: complex, created: Sequence[int], removed: Sequence[int]) -> tuple[Array, Array, Array]:
        """The entries of value · Π b†_created Π b_removed, with their rows and columns."""
        squares, changes = np.ones(len(self._keys)), Counter[int]()
        for orbital in removed:
            squares *= np.maximum(self._occupations[:, orbital] + changes[orbital], 0)
            changes[orbital] -= 1
        for orbital in created:
            changes[orbital] += 1
            squares *= self._occupations[:, orbital] + changes[orbital]
        columns, step = np.flatnonzero(squares), sum(self._hash[orbital] * count for orbital, count in changes.items())
        return value * np.sqrt(squares[columns]), np.searchsorted(self._keys, self._keys[columns] + step), columns

    def permutation(self, sources: Array, factors: Array) -> tuple[Array, Array]:
        moved = self._occupations[:, sources]
        return np.searchsorted(self._keys, moved @ self._hash), (factors**moved).prod(axis=1)

    def factorise(self, components: Array) -> Factors:
        exponents, ones = np.arange(self._particles + 1), np.ones((len(components), 1))
        powers = components.T[:, :, None] ** exponents
        leading = [self._weights * ones]
        for power, counts in zip(powers, self._occupations.T, strict=True):
            leading.append(leading[-1] * power[:, counts])

        def pull_back(derivative: Array, _: Array) -> Array:
            columns = []
            for orbital, counts in reversed(list(enumerate(self._occupations.T))):
                columns.append((derivative * leading[orbital] * powers[orbital][:, counts - 1]) @ counts)
                derivative = derivative * powers[orbital][:, counts]
            return np.column_stack(columns[::-1])

        return Factors(leading[-1], ones, pull_back)
