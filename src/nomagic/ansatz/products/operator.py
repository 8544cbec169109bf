"""Operators that are sums of products of local matrices, and their conversion from other packages."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array, JsonObject
from nomagic.ansatz.arithmetic import Arithmetic
from nomagic.ansatz.coefficients import finite_array
from nomagic.ansatz.products.terms import TermSum
from nomagic.errors import InputError

MAX_SITES = 10_000

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0.0, 1.0], [1.0, 0.0]]),
    "Y": np.array([[0.0, -1j], [1j, 0.0]]),
    "Z": np.diag([1.0, -1.0]),
}

Local = ArrayLike | str
Term = tuple[complex, Mapping[int, Local] | Iterable[tuple[int, Local]]]


class SiteOperator(Arithmetic):
    """Σ coefficient · Π local matrices, over sites with the given `dimensions` (or that number of qubits).

    A term is `(coefficient, {site: matrix})`; on a two-level site a matrix may be "X", "Y" or "Z". With a list of
    `(site, matrix)` pairs, matrices on one site multiply in the order written. `complex_components` forces complex
    product states on a real operator: they cost four times as much, and can be more compact.

    Operators over the same sites can be added and subtracted, and multiplied by numbers.
    """

    #: As `System.model`, and the width of the rectangle that the sites fill row by row, if they are known.
    model: JsonObject | None = None
    width: int | None = None

    def __init__(
        self, dimensions: int | Sequence[int], terms: Iterable[Term], *, complex_components: bool = False
    ) -> None:
        count = int(dimensions) if isinstance(dimensions, Integral) else np.size(dimensions)
        require_few_sites(count)
        self.dimensions = np.full(count, 2) if isinstance(dimensions, Integral) else np.asarray(dimensions)
        if self.dimensions.ndim != 1 or self.dimensions.dtype.kind not in "iu" or self.dimensions.min() < 1:
            raise InputError("the sites' dimensions must be a list of whole numbers, each at least 1")
        self.dimensions = self.dimensions.astype(np.intp)
        self.sum = TermSum()
        for number, term in enumerate(terms):
            try:
                coefficient, factors = term
                listed = factors.items() if isinstance(factors, Mapping) else factors
                pairs = [(site, local) for site, local in listed]
                value = complex(coefficient)
            except (TypeError, ValueError) as error:
                raise InputError(f"term {number} is not of the form (number, {{site: matrix}})") from error
            if not np.isfinite(value):
                raise InputError(f"term {number} has a coefficient that is not finite")
            self.sum.add(value, self._local_matrices(number, pairs).items())
        self.sum.terms = {factors: value for factors, value in self.sum.terms.items() if value != 0}
        self.dtype: type = complex if complex_components or not self.sum.is_real else float

    def _local_matrices(self, number: int, pairs: list[tuple[int, Local]]) -> dict[int, Array]:
        matrices, last = dict[int, Array](), len(self.dimensions) - 1
        for site, local in pairs:
            if not isinstance(site, Integral) or not 0 <= site <= last:
                raise InputError(f"term {number} acts on site {site!r}, but the sites are 0 to {last}")
            matrix = local_matrix(f"term {number}", local, int(site), self.dimensions)
            matrices[int(site)] = matrices[site] @ matrix if site in matrices else matrix
        return matrices

    def __repr__(self) -> str:
        model = f"{self.model['title']}: " if self.model else ""
        return f"<SiteOperator: {model}{len(self.dimensions)} sites, {len(self.sum.terms)} terms>"

    def _combine(self, weight: complex, other: "SiteOperator | None", constant: complex) -> "SiteOperator":
        parts = [(weight, self), *([(1.0, other)] if other else [])]
        if other and not np.array_equal(self.dimensions, other.dimensions):
            raise InputError("only operators over the same sites can be added")
        terms: list[Term] = [
            (factor * value, {site: part.sum.matrices[index] for site, index in factors})
            for factor, part in parts
            for factors, value in part.sum.terms.items()
        ]
        forced = any(part.dtype is complex and part.sum.is_real for _, part in parts)
        combined = SiteOperator(self.dimensions.tolist(), [*terms, (constant, {})], complex_components=forced)
        combined.width = self.width or (other or self).width
        return combined


def local_matrix(owner: str, local: Local, site: int, dimensions: Array) -> Array:
    matrix, size = PAULI.get(local.upper()) if isinstance(local, str) else finite_array(owner, local), dimensions[site]
    if matrix is None or matrix.shape != (size, size):
        raise InputError(f"{owner} needs a {size} x {size} matrix on site {site}" + ", or X, Y or Z" * bool(size == 2))
    return matrix


def require_few_sites(count: int) -> None:
    if not 0 < count <= MAX_SITES:
        raise InputError(f"the number of sites must be from 1 to the limit of {MAX_SITES:,}, not {count:,}")


def as_site_operator(operator: Any) -> SiteOperator | None:
    """Converts OpenFermion's and Qiskit's operators, without importing either. Site j is their qubit j."""
    if isinstance(operator, SiteOperator):
        return operator
    names = {kind.__name__ for kind in type(operator).__mro__}
    if "QubitOperator" in names:
        terms = [(coefficient, factors) for factors, coefficient in operator.terms.items()]
        return SiteOperator(1 + max((site for _, factors in terms for site, _ in factors), default=0), terms)
    if "SparsePauliOp" in names:  # its labels run from the last qubit to the first; its sparse list names each qubit
        terms = [(value, zip(sites, label, strict=True)) for label, sites, value in operator.to_sparse_list()]
        return SiteOperator(operator.num_qubits, terms)
    return None
