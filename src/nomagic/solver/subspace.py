"""The eigenproblem Hc = ESc in the span of a set of components."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from nomagic.aliases import Array
from nomagic.linalg import orthogonaliser
from nomagic.solver.assembly import Assembly
from nomagic.solver.core import Elements

#: Eigenvalues of S below this fraction of the largest are rounding error.
DEPENDENT = 1e-13
#: A projected component with a smaller norm is of no use as a start.
NO_WEIGHT = 1e-6
_SHORTLIST, _BISECTIONS, _TIED = 4, 20, 1e-3
_WORTH_BORDERING, _WORTH_ITERATING = 40, 160  # components
_MOST_ITERATIONS, _SETTLED = 25, 1e-9


def hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def select_distinct(overlap: Array, limit: float) -> list[int]:
    """Each component with weight whose squared overlap with all those kept before it is under `limit`."""
    overlap = abs(overlap)
    kept: list[int] = []
    for row in np.flatnonzero(overlap.diagonal() > NO_WEIGHT).tolist():
        if all(overlap[row, other] ** 2 < limit * overlap[row, row] * overlap[other, other] for other in kept):
            kept.append(row)
    return kept


def eigenstates(hamiltonian: Array, overlap: Array, cutoff: float = DEPENDENT) -> tuple[Array, Array]:
    """All levels, ascending, and their coefficients as columns. Dependent directions are left out."""
    span = orthogonaliser(overlap, cutoff, relative=True)
    levels, vectors = np.linalg.eigh(span.conj().T @ hamiltonian @ span)
    return levels, span @ vectors


@dataclass(frozen=True)
class Subspace:
    """Components, their matrices, and the lowest `roots` states of H + penalty · Σ|c|².

    Without the penalty, components merge and their coefficients grow without bound, with opposite signs.
    """

    components: Array  # (N, P)
    hamiltonian: Array  # (N, N)
    overlap: Array  # (N, N)
    penalty: float
    roots: int = 1
    #: An energy thought to lie a little under the lowest level. It only saves time.
    floor: float | None = None
    #: If H is in single precision: the size of each element's rounding error.
    rounding: Array | None = None
    #: Coefficients near the lowest state's, and an energy just under its level. They too only save time.
    guess: tuple[Array, float] | None = None

    @classmethod
    def build(cls, ansatz: Assembly, rows: Array, penalty: float, roots: int = 1, floor: float | None = None) -> Self:
        return cls.from_elements(rows, ansatz.among(rows), penalty, roots, floor)

    @classmethod
    def from_elements(
        cls, rows: Array, elements: Elements, penalty: float, roots: int, floor: float | None, is_single: bool = False
    ) -> Self:
        """If H `is_single` precision, its rounding error shows in how far it is from Hermitian."""
        rounding = abs(elements.hamiltonian - elements.hamiltonian.conj().T) / 2 if is_single else None
        return cls(rows, hermitian(elements.hamiltonian), hermitian(elements.overlap), penalty, roots, floor, rounding)

    @property
    def noise(self) -> float:
        """The rounding error of `value`, if H is in single precision."""
        if self.rounding is None:
            return 0.0
        weights = (abs(self.lowest[1]) ** 2).mean(axis=1)
        return float(np.sqrt(weights @ self.rounding**2 @ weights))

    def __len__(self) -> int:
        return len(self.components)

    def shifted(self, energy: float) -> Array:
        """H − energy · S, with the penalty."""
        matrix = self.hamiltonian - energy * self.overlap
        matrix.flat[:: len(self) + 1] += self.penalty
        return matrix

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """All penalised levels (rank,), ascending, and their coefficients (N, rank)."""
        origin = float(np.trace(self.hamiltonian).real / max(np.trace(self.overlap).real, 1e-300))
        levels, vectors = eigenstates(self.shifted(origin), self.overlap)
        return levels + origin, vectors

    @cached_property
    def lowest(self) -> tuple[Array, Array]:
        """Up to `roots` levels and their coefficients. Sc = μ(H − floor · S)c is well posed even if S is singular."""
        size = len(self)
        if self.guess and self.roots == 1 and size >= _WORTH_ITERATING and (found := self._iterate(*self.guess)):
            return found
        if self.floor is not None and size >= self.roots:
            shifted, last = self.shifted(self.floor), (size - self.roots, size - 1)
            try:
                inverse, vectors = scipy.linalg.eigh(self.overlap, shifted, subset_by_index=last, check_finite=False)
            except np.linalg.LinAlgError:
                pass
            else:
                if len(inverse) == self.roots and inverse[0] > DEPENDENT / self.penalty:
                    return self.floor + 1 / inverse[::-1], (vectors / np.sqrt(inverse))[:, ::-1]
        levels, vectors = self.spectrum
        return levels[: self.roots], vectors[:, : self.roots]

    def _iterate(self, vector: Array, floor: float) -> tuple[Array, Array] | None:
        """Inverse iteration. A Cholesky factor costs far less than an eigenproblem, and proves the `floor` is one."""
        try:
            factor = scipy.linalg.cho_factor(self.shifted(floor), overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        image = self.overlap @ vector
        for _ in range(_MOST_ITERATIONS):
            solved = scipy.linalg.cho_solve(factor, image, check_finite=False)
            new_image = self.overlap @ solved
            norm = np.vdot(solved, new_image).real
            if not norm > 0:
                return None
            level, length = floor + np.vdot(solved, image).real / norm, np.sqrt(norm)
            change = abs(np.vdot(solved / length - vector, new_image / length - image))
            vector, image = solved / length, new_image / length
            if change < _SETTLED**2:
                return np.array([level]), vector[:, None]
        return None

    @property
    def value(self) -> float:
        """What is minimised: the mean of the penalised levels. Infinite while there are too few."""
        levels = self.lowest[0]
        return float(levels.mean()) if len(levels) == self.roots else np.inf

    @cached_property
    def energies(self) -> Array:
        """The true energies of the `lowest` states."""
        levels, vectors = self.lowest
        return levels - self.penalty * np.vecdot(vectors.T, vectors.T).real

    def within(self, span: Array) -> tuple[Array, Array]:
        """The true levels, and their vectors, in the span of a few combinations of the components."""
        origin = self.lowest[0][0]
        shifted = self.hamiltonian - origin * self.overlap
        levels, vectors = eigenstates(span.conj().T @ shifted @ span, span.conj().T @ self.overlap @ span)
        return levels + origin, vectors

    def most_useful(self, kept: list[int], candidates: list[int]) -> list[int]:
        """The candidate that lowers the level of the components `kept` most, and any that tie. Or all, if in doubt.

        In the eigenvectors of the kept ones, a candidate only borders a diagonal matrix, so one solution serves all.
        """
        if self.roots > 1 or self.floor is None or len(kept) < _WORTH_BORDERING:
            return candidates
        shifted, inner, outer = self.shifted(self.floor), np.ix_(kept, kept), np.ix_(kept, candidates)
        try:
            inverses, vectors = scipy.linalg.eigh(self.overlap[inner], shifted[inner], check_finite=False)
        except np.linalg.LinAlgError:
            return candidates
        parts, overlaps = (vectors.conj().T @ matrix[outer] for matrix in (shifted, self.overlap))
        borders = overlaps - inverses[:, None] * parts
        norms = (shifted.diagonal()[candidates] - np.vecdot(parts.T, parts.T)).real
        if norms.min() <= 0:
            return candidates
        corners = (self.overlap.diagonal()[candidates] - np.vecdot(parts.T, (overlaps + borders).T)).real / norms
        squares, gaps = abs(borders) ** 2 / norms, (inverses[-1] - inverses)[:, None]
        # Bisect the secular equation for the logarithm of the rise of 1 / (level − floor).
        low, high = np.full((2, len(candidates)), [[-60.0], [10.0]]) + np.log(inverses[-1])
        for _ in range(_BISECTIONS):
            rises = np.exp(middle := (low + high) / 2)
            is_above = inverses[-1] + rises - corners > (squares / (gaps + rises)).sum(axis=0)
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return [candidates[at] for at in np.flatnonzero(low > low.max() - _TIED)]

    def drop_least_useful(self) -> "Subspace":
        """Without the component whose loss raises `value` least. Only the leaders at second order are solved for."""
        indices, (levels, vectors) = np.arange(len(self)), self.spectrum
        shortlist = indices
        if len(self) > _SHORTLIST and len(levels) > self.roots:
            # Holding c_k at zero costs |c_k|² over its compliance.
            compliance = abs(vectors[:, self.roots :]) ** 2 @ (1 / (levels[self.roots :] - levels[0] + self.penalty))
            costs = (abs(vectors[:, : self.roots]) ** 2).sum(axis=1) / (compliance + 1e-300)
            shortlist = np.argsort(costs, kind="stable")[:_SHORTLIST] if len(levels) == len(self) else indices
        return min((self.select(np.delete(indices, index)) for index in shortlist), key=lambda state: state.value)

    def select(self, kept: Array) -> "Subspace":
        block = np.ix_(kept, kept)
        matrices = self.hamiltonian[block], self.overlap[block]
        rounding = None if self.rounding is None else self.rounding[block]
        return Subspace(self.components[kept], *matrices, self.penalty, self.roots, self.floor, rounding)
