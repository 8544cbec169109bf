"""The eigenproblem Hc = ESc in the span of a set of components."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from nomagic.arrays import Array
from nomagic.solver.core import Elements

#: Eigenvalues of S below this fraction of the largest are rounding error.
DEPENDENT = 1e-13
#: A projected component with a smaller norm is of no use as a start.
NO_WEIGHT = 1e-6
_SHORTLIST = 4


def hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def unlike(overlap: Array, likeness: float) -> list[int]:
    """Each component with weight whose squared overlap with all those kept before it is under `likeness`."""
    overlap = abs(overlap)
    kept: list[int] = []
    for row in np.flatnonzero(overlap.diagonal() > NO_WEIGHT).tolist():
        if all(overlap[row, other] ** 2 < likeness * overlap[row, row] * overlap[other, other] for other in kept):
            kept.append(row)
    return kept


def orthonormal_span(overlap: Array, cutoff: float = DEPENDENT) -> Array:
    """Canonical orthogonalisation: X (N, rank) with X†SX = 1."""
    values, vectors = np.linalg.eigh(overlap)
    kept = values > cutoff * max(values[-1], 1.0)
    return vectors[:, kept] / np.sqrt(values[kept])


def eigenstates(hamiltonian: Array, overlap: Array, cutoff: float = DEPENDENT) -> tuple[Array, Array]:
    """All levels, ascending, and their coefficients as columns. Dependent directions are left out."""
    span = orthonormal_span(overlap, cutoff)
    levels, vectors = np.linalg.eigh(span.conj().T @ hamiltonian @ span)
    return levels, span @ vectors


@dataclass(frozen=True)
class Subspace:
    """Components, their matrices, and the lowest `roots` states of H + penalty · Σ|c|².

    Without the penalty, components merge and their coefficients grow without bound, with opposite signs.
    """

    components: Array
    hamiltonian: Array
    overlap: Array
    penalty: float
    roots: int = 1
    #: An energy thought to lie a little under the lowest level. It only saves time.
    floor: float | None = None
    #: If H is rough: the size of each element's rounding error.
    rounding: Array | None = None

    @classmethod
    def of(cls, components: Array, elements: Elements, penalty: float, roots: int, floor: float | None = None) -> Self:
        return cls(components, hermitian(elements.hamiltonian), hermitian(elements.overlap), penalty, roots, floor)

    def with_rounding_of(self, elements: Elements) -> Self:
        """For rough elements, whose error shows in how far H is from Hermitian."""
        return replace(self, rounding=abs(elements.hamiltonian - elements.hamiltonian.conj().T) / 2)

    @property
    def noise(self) -> float:
        """The rounding error of `value`, if H is rough."""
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
        origin = float(np.trace(self.hamiltonian).real / max(np.trace(self.overlap).real, 1e-300))
        levels, vectors = eigenstates(self.shifted(origin), self.overlap)
        return levels + origin, vectors

    @cached_property
    def lowest(self) -> tuple[Array, Array]:
        """Up to `roots` levels and their coefficients. Sc = μ(H − floor · S)c is well posed even if S is singular."""
        size = len(self)
        if self.floor is not None and size >= self.roots:
            try:
                inverse, vectors = scipy.linalg.eigh(
                    self.overlap,
                    self.shifted(self.floor),
                    subset_by_index=(size - self.roots, size - 1),
                    check_finite=False,
                )
            except np.linalg.LinAlgError:
                pass
            else:
                if len(inverse) == self.roots and inverse[0] > DEPENDENT / self.penalty:
                    return self.floor + 1 / inverse[::-1], (vectors / np.sqrt(inverse))[:, ::-1]
        levels, vectors = self.spectrum
        return levels[: self.roots], vectors[:, : self.roots]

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

    def least_useful(self) -> int:
        """The component whose loss raises `value` least. Only the few that lead at second order are solved for."""
        everyone, (levels, vectors) = np.arange(len(self)), self.spectrum
        if len(self) > _SHORTLIST and len(levels) > self.roots:
            # Holding c_k at zero costs |c_k|² over its compliance.
            compliance = abs(vectors[:, self.roots :]) ** 2 @ (1 / (levels[self.roots :] - levels[0] + self.penalty))
            costs = (abs(vectors[:, : self.roots]) ** 2).sum(axis=1) / (compliance + 1e-300)
            shortlist = np.argsort(costs, kind="stable")[:_SHORTLIST] if len(levels) == len(self) else everyone
        else:
            shortlist = everyone
        return int(min(shortlist, key=lambda index: self.select(np.delete(everyone, index)).value))

    def select(self, kept: Array) -> "Subspace":
        block = np.ix_(kept, kept)
        matrices = self.hamiltonian[block], self.overlap[block]
        rounding = None if self.rounding is None else self.rounding[block]
        return Subspace(self.components[kept], *matrices, self.penalty, self.roots, self.floor, rounding)
