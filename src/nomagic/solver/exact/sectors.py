"""A symmetry as it acts on dense vectors: its projectors, and the sector of an eigenvector."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.solver.exact.space import DenseSpace
from nomagic.solver.symmetry import Symmetry

Columns = TypeVar("Columns", Array, sparse.csr_array)
_NO_WEIGHT, _ROUNDING = 1e-6, 1e-10


class DenseProjector(NamedTuple):
    """The product of the `matrices`, and of U Uᵀ for any `spin_basis` U. They all commute."""

    matrices: tuple[sparse.csr_array, ...] = ()
    spin_basis: sparse.csr_array | None = None
    #: The group and the sector of each of the `matrices`.
    sectors: tuple[tuple[Symmetry, str], ...] = ()

    def __call__(self, vectors: Array) -> Array:
        columns = self._on_columns(vectors.T)
        return (columns if self.spin_basis is None else self.spin_basis @ (self.spin_basis.T @ columns)).T

    def among(self, indices: Array, size: int) -> sparse.csr_array:
        """Its elements between some basis vectors."""
        columns = self._on_columns(sparse.eye_array(size, format="csc")[:, indices].tocsr())
        if self.spin_basis is None:
            return columns[indices]
        return self.spin_basis[indices] @ (columns.T @ self.spin_basis).T.tocsr()

    def in_basis(self, space: DenseSpace, rotation: Array) -> "DenseProjector | None":
        """For an `OrthogonalBasis` with that `rotation`. None unless the operations permute its members too."""
        matrices = []
        for matrix, (group, sector) in zip(self.matrices, self.sectors, strict=True):
            operations = rotation.conj().T @ (group.factors[:, :, None] * rotation[group.sources])
            sources = abs(operations).argmax(axis=2)
            factors = np.take_along_axis(operations, sources[:, :, None], axis=2)[:, :, 0]
            if abs(factors).min() < 1 - _NO_WEIGHT:
                return None
            is_same = np.array_equal(sources, group.sources) and np.allclose(factors, group.factors)
            rotated = replace(group, sources=sources, factors=factors / abs(factors))
            matrices.append(matrix if is_same else _build_projector(space, rotated, sector))
        return self._replace(matrices=tuple(matrices))

    def _on_columns(self, columns: Columns) -> Columns:
        for matrix in self.matrices:
            columns = matrix @ columns
        return columns


class DenseSymmetry:
    def __init__(self, space: DenseSpace, symmetry: Symmetry) -> None:
        self._space, self._symmetry = space, symmetry
        self._matrices: dict[tuple[str, str], sparse.csr_array] = {}

    def projector(self, sector: str, finer: str) -> DenseProjector:
        sectors = tuple((group, name) for group, name in self._symmetry.nested(sector, finer) if len(group) > 1)
        for group, name in sectors:
            if (group.name, name) not in self._matrices:
                self._matrices[group.name, name] = _build_projector(self._space, group, name)
        return DenseProjector(tuple(self._matrices[group.name, name] for group, name in sectors), None, sectors)

    def resolve(self, vectors: Array, labels: Mapping[str, str]) -> list[tuple[Array, str]]:
        """From orthonormal vectors of one level: as many of that level that each lie in one of the labelled sectors.

        The part of an eigenvector in a sector is again one, so the level may have more states than these.
        """
        if len(labels) == 1:
            return [(vector, next(iter(labels))) for vector in vectors]
        elements = []
        for operation in zip(self._symmetry.sources, self._symmetry.factors, strict=True):
            targets, phases = self._space.permutation(*operation)
            elements.append(vectors[:, targets].conj() @ (phases * vectors).T)
        parts = []
        for order, sector in enumerate(labels):
            matrix = np.real_if_close(np.tensordot(self._symmetry.sectors[sector], elements, axes=1), 1e6)
            weights, mixtures = np.linalg.eigh(matrix)
            parts += [
                (-round(weight, 3), order, sector, mixture) for weight, mixture in zip(weights, mixtures.T, strict=True)
            ]
        heaviest = sorted(sorted(parts, key=lambda part: part[:2])[: len(vectors)], key=lambda part: part[1])
        return [(self._part(mixture @ vectors, sector, labels[sector]), sector) for *_, sector, mixture in heaviest]

    def refine(self, vector: Array, sector: str, finer: str) -> tuple[Array, str]:
        """Its largest part that has all the finer labels which the symmetry offers, and those labels."""
        while choices := self._symmetry.finer(sector, finer):
            weights = [np.linalg.norm(self.projector(sector, choice)(vector[None])).round(3) for choice in choices]
            finer = choices[int(np.argmax(weights))]
            vector = self._part(vector, sector, finer)
        return vector, finer

    def _part(self, vector: Array, sector: str, finer: str) -> Array:
        part = self.projector(sector, finer)(vector[None])[0]
        assert np.linalg.norm(part) > _NO_WEIGHT
        return part / np.linalg.norm(part)


def _build_projector(space: DenseSpace, group: Symmetry, sector: str) -> sparse.csr_array:
    """Operations that differ only in their phases share their entries."""
    entries: dict[bytes, tuple[Array, Array]] = {}
    for sources, factors, weight in zip(group.sources, group.factors, group.sectors[sector], strict=True):
        targets, phases = space.permutation(sources, factors)
        entries[sources.tobytes()] = targets, weight * phases + entries.get(sources.tobytes(), (0, 0))[1]
    rows, values = (np.array(part).T for part in zip(*entries.values(), strict=True))
    columns = np.real_if_close(values, 1e4).ravel(), rows.ravel(), np.arange(0, rows.size + 1, len(entries))
    matrix = sparse.csc_array(columns, shape=(space.size,) * 2).tocsr()
    matrix.sum_duplicates()
    matrix.data[abs(matrix.data) < _ROUNDING] = 0
    matrix.eliminate_zeros()
    return matrix
