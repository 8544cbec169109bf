"""A sum of product states."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.products.ansatz import prepare_bras
from nomagic.ansatz.products.blocks import Blocks, row_products
from nomagic.ansatz.products.circuit import Circuits
from nomagic.ansatz.products.dense import build_matrix
from nomagic.ansatz.products.operator import Local, as_site_operator, local_matrix
from nomagic.ansatz.products.terms import Matrix, TermSum
from nomagic.ansatz.wavefunction import Wavefunction, as_number, require_short
from nomagic.errors import InputError
from nomagic.runtime.threads import using_threads

_TILE_NUMBERS = 4e6
_LONG, _SHORT_VECTOR = 4e6, 2**17  # pairs of components, and entries
_TINY = 1e-30  # replaces an overlap of zero, which is then divided out again


@dataclass(frozen=True, eq=False, repr=False)
class ProductWavefunction(Wavefunction):
    """Ψ = Σ_k coefficients[k] |v_k0> ⊗ |v_k1> ⊗ …, where site j has `dimensions[j]` levels.

    Row k of `components` (N, Σ dimensions) holds the unit vectors v_kj, one after another.
    """

    kind = "products"
    components: Array
    dimensions: Array

    def expectation(self, operator: object) -> float | complex:
        """<Ψ|O|Ψ> for a `SiteOperator`, `QubitOperator` or `SparsePauliOp`, which need not be Hermitian."""
        if (converted := as_site_operator(operator)) is None:
            raise InputError(f"cannot take the expectation value of a {type(operator).__name__} in product states")
        if not np.array_equal(converted.dimensions, self.dimensions[: len(converted.dimensions)]):
            raise InputError("the operator's sites are not those of the state")
        return as_number(self._element(converted.sum, self))

    def correlations(self, first: Local = "Z", second: Local | None = None) -> Array:
        """(sites, sites): <A_i B_j>. Each of A and B is "X", "Y", "Z" or a matrix of one site; B is A by default."""
        if self._is_long(self):
            return self._dense_correlations(first, first if second is None else second)
        blocks, sites = self._blocks, range(len(self.dimensions))
        vectors = [self.components[:, columns] for columns in blocks.columns]

        def on_site(local: Local, j: int) -> Matrix:
            return blocks.on_block(blocks.labels[j], {j: local_matrix("a correlation", local, j, self.dimensions)})

        a, b = ([on_site(local, j) for j in sites] for local in (first, first if second is None else second))
        total, tile = np.zeros((len(sites),) * 2, dtype=complex), max(1, int(_TILE_NUMBERS / len(self) / len(sites)))
        for start in range(0, len(self), tile):
            rows = slice(start, start + tile)
            bras = [kets[rows].conj() for kets in vectors]
            overlaps = np.array([bra @ kets.T for bra, kets in zip(bras, vectors, strict=True)])
            overlaps[abs(overlaps) < _TINY] = _TINY
            weights = np.outer(self.coefficients[rows].conj(), self.coefficients) * overlaps.prod(axis=0)
            left, right = (
                np.array([bras[at] @ matrices[j] @ vectors[at].T / overlaps[at] for j, at in enumerate(blocks.labels)])
                for matrices in (a, b)
            )
            part = (left * weights).reshape(len(sites), -1) @ right.reshape(len(sites), -1).T
            for at, group in enumerate(blocks.groups):  # within a block the two act on one vector
                rest = weights / overlaps[at] @ vectors[at]
                acted = np.array([(bras[at] @ a[j]).ravel() for j in group])
                part[np.ix_(group, group)] = acted @ np.array([(rest @ b[j].T).ravel() for j in group]).T
            total += part
        return np.real_if_close(total, 1e6)

    def overlap(self, other: "ProductWavefunction") -> float | complex:
        """<self|other>. If both states have blocks, they must be the same ones."""
        if not isinstance(other, ProductWavefunction) or not np.array_equal(self.dimensions, other.dimensions):
            raise InputError("the two states do not belong to the same space")
        if other._blocks.is_merged and not self._blocks.is_merged:
            return other.overlap(self).conjugate()
        identity = TermSum()
        identity.add(1.0, ())
        return as_number(self._element(identity, other))

    def vector(self) -> Array:
        """The dense vector, in `numpy.kron` order: site 0 varies slowest, as in OpenFermion and unlike in Qiskit."""
        require_short(math.prod(self.dimensions.tolist()))
        parts, order = [self.components[:, span] for span in self._blocks.columns], np.concatenate(self._blocks.groups)
        left, right = (row_products(half, len(self)) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
        vector = ((left.T * self.coefficients) @ right).ravel()
        if self._blocks.is_merged:
            vector = vector.reshape(self.dimensions[order]).transpose(order.argsort()).ravel()
        # A real state can have complex images.
        return vector.real if not self.components[0].imag.any() and abs(vector.imag).max() < 1e-10 else vector

    def rows_in(self, blocks: Blocks) -> Array:
        """The components as products over those blocks."""
        if np.array_equal(blocks.labels, self._blocks.labels):
            return self.components
        if self._blocks.is_merged:
            raise InputError(f"the state has other blocks: {[group.tolist() for group in self._blocks.groups]!s:.80}")
        return blocks.merge_rows(self.components)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks.single(self.dimensions)

    def _is_long(self, ket: "ProductWavefunction") -> bool:
        """Whether dense vectors are quicker than all the pairs."""
        return len(self) * len(ket) > _LONG and math.prod(self.dimensions.tolist()) <= _SHORT_VECTOR

    def _dense_correlations(self, first: Local, second: Local) -> Array:
        tensor = self.vector().reshape(self.dimensions)

        def act(local: Local, site: int, adjoint: bool) -> Array:
            matrix = local_matrix("a correlation", local, site, self.dimensions)
            return np.moveaxis(np.tensordot(matrix.conj().T if adjoint else matrix, tensor, (1, site)), 0, site).ravel()

        sides = (
            [act(local, site, adjoint) for site in range(tensor.ndim)]
            for local, adjoint in ((first, True), (second, False))
        )
        return np.real_if_close(np.conj(next(sides)) @ np.transpose(next(sides)), 1e6)

    def _element(self, operator: TermSum, ket: "ProductWavefunction") -> complex:
        if self._is_long(ket):
            matrix = build_matrix(operator, self.dimensions, np.arange(len(self.dimensions)))
            return np.vdot(self.vector(), matrix @ ket.vector())
        circuits, kets = Circuits(self._blocks.merge_terms(operator), self._blocks.sizes), ket.rows_in(self._blocks)
        total, tile = 0j, max(8, int(_TILE_NUMBERS / len(ket)))
        with using_threads():
            for start in range(0, len(self), tile):
                elements = prepare_bras(circuits, self.components[start : start + tile]).elements(kets)
                total += np.vdot(self.coefficients[start : start + tile], elements.hamiltonian @ ket.coefficients)
        return total


@dataclass(frozen=True, eq=False, repr=False)
class BlockWavefunction(ProductWavefunction):
    """Row k of `components` holds a unit vector for each block, over its sites in `numpy.kron` order.

    Site j lies in block `blocks[j]`. Every method speaks of the sites, not of the blocks.
    """

    kind = "block products"
    format_version = 2
    blocks: Array

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.blocks.shape != self.dimensions.shape or self._blocks.sizes.sum() != self.components.shape[1]:
            raise ValueError("the blocks do not match the components")

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.dimensions, self.blocks)
