"""A sum of product states."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nomagic.ansatz.products.circuit import compile_circuit
from nomagic.ansatz.products.elements import ProductBras, ProductElements
from nomagic.ansatz.products.operator import as_site_operator
from nomagic.ansatz.products.terms import TermSum
from nomagic.ansatz.wavefunction import Wavefunction, as_number, require_short
from nomagic.arrays import Array
from nomagic.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class ProductWavefunction(Wavefunction):
    """Row k of `components` holds a unit vector for each site in turn; site j has `dimensions[j]` levels."""

    kind = "products"
    components: Array
    dimensions: Array

    def expectation(self, operator: Any) -> float | complex:
        """<Ψ|O|Ψ> for a `SiteOperator`, `QubitOperator` or `SparsePauliOp`, which need not be Hermitian."""
        if (converted := as_site_operator(operator)) is None:
            raise InputError(f"cannot take the expectation value of a {type(operator).__name__} in product states")
        if not np.array_equal(converted.dimensions, self.dimensions[: len(converted.dimensions)]):
            raise InputError("the operator's sites are not those of the state")
        return as_number(
            np.vdot(self.coefficients, self._elements(converted.sum, self).hamiltonian @ self.coefficients)
        )

    def overlap(self, other: "ProductWavefunction") -> float | complex:
        """<self|other>."""
        self._require_like(other, "components")
        if not np.array_equal(self.dimensions, other.dimensions):
            raise InputError("the two states do not belong to the same space")
        return as_number(np.vdot(self.coefficients, self._elements(TermSum(), other).overlap @ other.coefficients))

    def vector(self) -> Array:
        """The dense vector, in `numpy.kron` order: site 0 varies slowest, as in OpenFermion and unlike in Qiskit."""
        require_short(math.prod(self.dimensions.tolist()))
        sites, halves = np.split(self.components, np.cumsum(self.dimensions)[:-1], axis=1), []
        for part in (sites[: len(sites) // 2], sites[len(sites) // 2 :]):
            half = np.ones((len(self), 1))
            for site in part:
                half = (half[:, :, None] * site[:, None, :]).reshape(len(self), -1)
            halves.append(half)
        return ((halves[0].T * self.coefficients) @ halves[1]).ravel()

    def _elements(self, operator: TermSum, ket: "ProductWavefunction") -> ProductElements:
        is_complex = not operator.is_real or np.iscomplexobj(self.components) or np.iscomplexobj(ket.components)
        return ProductBras(compile_circuit(operator, self.dimensions, is_complex), self.components).elements(
            ket.components
        )
