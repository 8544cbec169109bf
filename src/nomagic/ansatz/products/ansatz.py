"""Product states as components. A row holds the vectors of the sites, or of blocks of sites, one after another."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.products.blocks import Blocks
from nomagic.ansatz.products.circuit import Circuits
from nomagic.ansatz.products.mean_field import site_fields, solve_mean_field, typical_gap
from nomagic.ansatz.products.terms import TermSum
from nomagic.solver.capabilities import Damping, MeanField
from nomagic.solver.core import Bras

_LEAST_GAP = 0.2  # of a site's mean field, in units of the energy scale


def prepare_bras(circuits: Circuits, components: Array) -> Bras:
    from nomagic.ansatz.products.elements import ProductBras  # electrons should not wait for Numba

    return ProductBras(circuits, components)


class ProductRows:
    """All but the moves, which a subclass gives. Real and complex components are both taken."""

    _excitation_energies: Array  # of the moves, in the mean field

    def __init__(self, operator: TermSum, dimensions: Array, reference: Array, energy_scale: float) -> None:
        self._operator, self._dimensions, self._reference = operator, dimensions, reference
        self._starts, self._circuits = np.cumsum(dimensions) - dimensions, Circuits(operator, dimensions)
        self.energy_scale, self.pair_work = energy_scale, self._circuits.suited_to(reference).work

    def start(self, rng: np.random.Generator) -> Array:
        return self._reference

    def bras(self, components: Array) -> Bras:
        return prepare_bras(self._circuits, components)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """A term applied to a product state gives another product state, and so does exp(−τF)."""
        prepared, times = self.bras(bras), [0.0] if damping is None else damping.times
        total = np.zeros((len(times), len(bras), len(kets)), dtype=kets.dtype)
        for at, time in enumerate(times):
            spectra = damping.operator if damping and time else []
            factors = [(vectors * np.exp(-time * levels)) @ vectors.conj().T for levels, vectors in spectra]
            damped = self._apply(kets, kets, enumerate(factors))
            for term, value in [*self._operator.terms.items(), ((), -origin)]:
                matrices = ((site, self._operator.matrices[index]) for site, index in term)
                moved = self._apply(damped, kets, ((s, factors[s] @ m if factors else m) for s, m in matrices))
                elements = prepared.elements(moved)
                weight = value if np.iscomplexobj(kets) else value.real
                total[at] += weight * (elements.hamiltonian - origin * elements.overlap)
        return total

    def _apply(self, others: Array, components: Array, matrices: Iterable[tuple[int, Array]]) -> Array:
        """Each site's matrix applied to the `components`. The sites without one are taken from `others`."""
        moved = others.copy()
        for site, matrix in matrices:
            columns = slice(self._starts[site], self._starts[site] + self._dimensions[site])
            moved[:, columns] = components[:, columns] @ matrix.T
        return moved

    def normalize(self, components: Array) -> Array:
        return components / np.sqrt(self._site_sums((components.conj() * components).real))

    def tangent(self, components: Array, steps: Array) -> Array:
        return steps - components * self._site_sums(components.conj() * steps)

    def generator_energies(self) -> Array:
        return np.maximum(self._excitation_energies, 2 * self.energy_scale)

    def _site_sums(self, values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, self._starts, axis=1), self._dimensions, axis=1)


class Products(ProductRows):
    """Each component is |v_0> ⊗ |v_1> ⊗ …, with a unit vector for each site."""

    def __init__(self, operator: TermSum, dimensions: Array, dtype: type) -> None:
        spectra = solve_mean_field(operator, dimensions, dtype)
        super().__init__(operator, dimensions, _ground_row(spectra).astype(dtype), typical_gap(operator, spectra))
        # Sites of one dimension are handled together: their columns, and their mean-field bases.
        self._groups, energies = [], []
        for size in np.unique(dimensions):
            sites = np.flatnonzero(dimensions == size)
            levels, bases = (np.array([spectra[site][part] for site in sites]) for part in (0, 1))
            self._groups.append((self._starts[sites, None] + np.arange(size), bases))
            energies.append(abs(levels[:, :, None] - levels[:, None, :]).ravel())
        self._excitation_energies = np.concatenate(energies)

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        """The sum of the sites' mean fields. A site that feels almost none, such as a spin in a singlet, has no gap."""
        sites = zip(*(np.split(rows, self._starts[1:], axis=1) for rows in (components, slopes)), strict=True)
        fields = site_fields(self._operator, [vectors.T @ slope for vectors, slope in sites])
        spectra = [np.linalg.eigh(field if np.iscomplexobj(self._reference) else field.real) for field in fields]
        gap = min((levels[1] - levels[0] for levels, _ in spectra if len(levels) > 1), default=0.0)
        if gap < _LEAST_GAP * self.energy_scale:
            return None
        operator = [(levels - levels[0], vectors) for levels, vectors in spectra]
        width = max(4 * max(levels[-1] for levels, _ in operator), sum(levels[:2].sum() for levels, _ in operator))
        return MeanField(operator, gap, width, _ground_row(spectra))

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


class BlockProducts(ProductRows):
    """A unit vector for each block. Operators between its levels would be too many, so a move adds one product of the
    sites' mean-field levels to that vector, in the phase of its overlap with the mean field.
    """

    def __init__(self, operator: TermSum, blocks: Blocks, dtype: type) -> None:
        spectra = solve_mean_field(operator, blocks.dimensions, dtype)
        reference = blocks.merge_rows(_ground_row(spectra).astype(dtype))
        super().__init__(blocks.merge_terms(operator), blocks.sizes, reference, typical_gap(operator, spectra))
        #: The basis of each block, as the two factors of a Kronecker product.
        self._bases = [
            [reduce(np.kron, [np.eye(1), *(spectra[site][1] for site in half)]) for half in np.array_split(group, 2)]
            for group in blocks.groups
        ]
        costs = ([spectra[site][0] - spectra[site][0][0] for site in group] for group in blocks.groups)
        self._excitation_energies = np.concatenate([reduce(np.add.outer, levels).ravel() for levels in costs])

    def to_generators(self, components: Array, gradient: Array) -> Array:
        return self._rotate(gradient * self._phases(components).conj(), back=False)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        return self.tangent(components, self._rotate(amplitudes, back=True) * self._phases(components))

    def _phases(self, components: Array) -> Array:
        overlaps = np.add.reduceat(components * self._reference.conj(), self._starts, axis=1)
        return np.repeat(np.sign(overlaps + 1e-100), self._dimensions, axis=1)

    def _rotate(self, rows: Array, back: bool) -> Array:
        parts = []
        for vectors, bases in zip(np.split(rows, self._starts[1:], axis=1), self._bases, strict=True):
            left, right = bases if back else (basis.conj().T for basis in bases)
            half = (vectors.reshape(-1, len(right)) @ right.T).reshape(len(rows), len(left), -1)
            parts.append((left @ half).reshape(len(rows), -1))
        return np.hstack(parts)


def _ground_row(spectra: Sequence[tuple[Array, Array]]) -> Array:
    return np.concatenate([vectors[:, 0] for _, vectors in spectra])[None]


def _each_site(vectors: Array, matrices: Array) -> Array:
    """(N, sites, d) times (sites, d, d)."""
    return (vectors.swapaxes(0, 1) @ matrices).swapaxes(0, 1)
