"""Product states as components. A row holds the sites' vectors, one after another."""

import numpy as np

from nomagic.ansatz.products.circuit import compile_circuit
from nomagic.ansatz.products.elements import ProductBras
from nomagic.ansatz.products.mean_field import mean_field
from nomagic.ansatz.products.terms import TermSum
from nomagic.arrays import Array
from nomagic.solver.protocol import Ansatz


class Products(Ansatz):
    def __init__(self, operator: TermSum, dimensions: Array, dtype: type) -> None:
        self._operator, self._dimensions = operator, dimensions
        self._starts = np.cumsum(dimensions) - dimensions
        self._circuit = compile_circuit(operator, dimensions, dtype is complex)
        spectra = mean_field(operator, dimensions, dtype)
        self._reference: Array = np.concatenate([vectors[:, 0] for _, vectors in spectra])[None].astype(dtype)
        largest = max((abs(value) for factors, value in operator.terms.items() if factors), default=1.0)
        gaps = [gap for levels, _ in spectra if len(levels) > 1 and (gap := levels[1] - levels[0]) > 1e-6 * largest]
        self.energy_scale = float(np.median(gaps)) / 2 if gaps else largest
        # Sites of one dimension are handled together: their columns, and their mean-field bases.
        self._groups, energies = [], []
        for size in np.unique(dimensions):
            sites = np.flatnonzero(dimensions == size)
            levels, bases = (np.array([spectra[site][part] for site in sites]) for part in (0, 1))
            self._groups.append((self._starts[sites, None] + np.arange(size), bases))
            energies.append(abs(levels[:, :, None] - levels[:, None, :]).ravel())
        self._energies = np.maximum(np.concatenate(energies), 2 * self.energy_scale)

    def start(self, rng: np.random.Generator) -> Array:
        return self._reference

    def bras(self, components: Array) -> ProductBras:
        return ProductBras(self._circuit, components)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        """A term applied to a product state gives another product state."""
        prepared = self.bras(bras)
        total = np.zeros((len(bras), len(kets)), dtype=kets.dtype)
        for factors, value in [*self._operator.terms.items(), ((), -origin)]:
            moved = kets.copy()
            for site, index in factors:
                columns = slice(self._starts[site], self._starts[site] + self._dimensions[site])
                moved[:, columns] = kets[:, columns] @ self._operator.matrices[index].T
            elements = prepared.elements(moved)
            total += (value if np.iscomplexobj(kets) else value.real) * (
                elements.hamiltonian - origin * elements.overlap
            )
        return total

    def normalize(self, components: Array) -> Array:
        return components / np.sqrt(self._site_sums((components.conj() * components).real))

    def tangent(self, components: Array, steps: Array) -> Array:
        return steps - components * self._site_sums(components.conj() * steps)

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """The moves are the operators |m><n| between the levels of each site's mean field."""
        parts = []
        for columns, bases in self._groups:
            slopes, states = (_each_site(array[:, columns], bases.conj()) for array in (gradient, components))
            parts.append((slopes[..., None] * states.conj()[..., None, :]).reshape(len(components), -1))
        return np.concatenate(parts, axis=1)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        steps, start = np.empty_like(components), 0
        for columns, bases in self._groups:
            operators = amplitudes[:, start : start + bases.size].reshape(-1, *bases.shape)
            moved = np.einsum("ksmn,ksn->ksm", operators, _each_site(components[:, columns], bases.conj()))
            steps[:, columns] = _each_site(moved, bases.swapaxes(1, 2))
            start += bases.size
        return self.tangent(components, steps)

    def generator_energies(self) -> Array:
        return self._energies

    def _site_sums(self, values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, self._starts, axis=1), self._dimensions, axis=1)


def _each_site(vectors: Array, matrices: Array) -> Array:
    """(N, sites, d) times (sites, d, d)."""
    return (vectors.swapaxes(0, 1) @ matrices).swapaxes(0, 1)
