"""A Hermitian site operator as a system."""

from functools import cached_property

import numpy as np

from nomagic.ansatz.products.ansatz import Products
from nomagic.ansatz.products.operator import SiteOperator
from nomagic.ansatz.products.wavefunction import ProductWavefunction
from nomagic.ansatz.system import Problem, System
from nomagic.ansatz.translations import translation_symmetry
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver.settings import Settings
from nomagic.solver.symmetry import Symmetry


class Sites(System):
    has_mean_field = True

    def __init__(self, operator: SiteOperator) -> None:
        self._operator, self._dimensions = operator, operator.dimensions
        self.most_images = 2 * len(self._dimensions)
        term = operator.sum.non_hermitian_term(operator.dimensions)
        if term is not None:
            where = f"the term on sites {', '.join(str(site) for site, _ in term[:8])}" if term else "the constant"
            raise InputError(f"the operator is not Hermitian: nothing matches the adjoint of {where}")

    @cached_property
    def _ansatz(self) -> Products:
        return Products(self._operator.sum, self._dimensions, self._operator.dtype)

    def ansatz(self) -> Products:
        return self._ansatz

    def problem(self) -> Problem:
        terms = self._operator.sum
        description = {"kind": "sites", "sites": len(self._dimensions), "complex": self._operator.dtype is complex}
        used = sorted({index for factors in terms.terms for _, index in factors})
        numbers = {index: number for number, index in enumerate(used)}
        factors = [(term, site, numbers[index]) for term, entries in enumerate(terms.terms) for site, index in entries]
        arrays = {
            "dimensions": self._dimensions,
            "term_coefficients": np.array(list(terms.terms.values()), dtype=complex),
            "factors": np.array(factors, dtype=int).reshape(-1, 3),
            "matrices": np.concatenate(
                [np.zeros(0, dtype=complex), *(terms.matrices[index].ravel() for index in used)]
            ),
        }
        return Problem(description, {"title": f"{len(self._dimensions)} sites, {len(terms.terms)} terms"}, arrays)

    def memory_needs(self, components: int, settings: Settings) -> dict[str, float]:
        numbers = 40 * int(self._dimensions.sum()) + 4 * int((self._dimensions**2).sum())
        return {"use fewer components or sites": 16.0 * components * numbers}

    def wavefunction(self, components: Array, coefficients: Array) -> ProductWavefunction:
        return ProductWavefunction(coefficients, components, self._dimensions)

    def components_of(self, wavefunction: ProductWavefunction) -> Array:
        if not isinstance(wavefunction, ProductWavefunction) or not np.array_equal(
            wavefunction.dimensions, self._dimensions
        ):
            raise InputError("the starting state is not over the sites of this operator")
        return self._as_components(wavefunction.components, self._operator.dtype)

    def symmetry(self) -> Symmetry:
        terms, dimensions = self._operator.sum, self._dimensions
        columns = np.split(np.arange(dimensions.sum()), np.cumsum(dimensions)[:-1])
        symmetry = translation_symmetry(
            len(dimensions),
            lambda sites: np.array_equal(dimensions[sites], dimensions) and terms.commutes_with(sites),
            lambda sites: np.concatenate([columns[site] for site in sites]),
            real=self._operator.dtype is float,
        )
        if terms.commutes_with(local=lambda matrix: matrix[::-1, ::-1]):
            return symmetry.with_parity("spin flip", np.concatenate([site[::-1] for site in columns]))
        if terms.commutes_with(local=lambda matrix: matrix * (-1.0) ** np.add.outer(*[range(len(matrix))] * 2)):
            signs = np.concatenate([(-1.0) ** np.arange(size) for size in dimensions])
            return symmetry.with_parity("level parity", np.concatenate(columns), signs)
        return symmetry
