"""Deflation: a level shift raises the states that are known, so that a search finds other ones."""

import threading
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.core import Bras, Elements, MatrixElements


class Overlaps(Protocol):
    """Some states, as deflation needs them."""

    def overlaps(self, kets: Array) -> Array:
        """(states, K): <Ψ|ket>."""

    def gradient(self, kets: Array, of_overlaps: Array) -> Array:
        """(K, P): of the sum of the `overlaps` with these weights, by the kets."""


class KnownStates:
    """The orthonormal states Σ_n coefficients[n, k] |components[n]> of the `ansatz`, with their `energies`."""

    def __init__(self, ansatz: Assembly, components: Array, coefficients: Array, energies: Array) -> None:
        self.components, self.energies = components, energies
        self._arguments = ansatz, components, coefficients, energies
        self._bras, self._weights = ansatz.bras(components), coefficients.conj().T
        self._last = threading.local()  # competitors share the states

    def __reduce__(self) -> tuple[object, ...]:
        return KnownStates, self._arguments

    def overlaps(self, kets: Array) -> Array:
        return self._weights @ self._elements(kets).overlap

    def couplings(self, kets: Array) -> Array:
        """(states, K): <Ψ|H − E|ket>, the overlaps with each state's residual."""
        return self._weights @ self._elements(kets).hamiltonian - self.energies[:, None] * self.overlaps(kets)

    def gradient(self, kets: Array, of_overlaps: Array) -> Array:
        weights = self._weights.T @ of_overlaps
        return self._elements(kets).gradient(np.zeros_like(weights), weights)

    def _elements(self, kets: Array) -> Elements:
        """One step of a search asks for the same kets several times."""
        last = self._last
        if not (hasattr(last, "kets") and np.array_equal(last.kets, kets)):
            last.kets, last.elements = kets.copy(), self._bras.elements(kets, gradient=True)
        return last.elements


class _DeflatedBras(NamedTuple):
    inner: Bras
    known: Overlaps
    shifted: Array  # (L, states): level_shift <l|Ψ_k>

    def elements(self, kets: Array, *, gradient: bool = False) -> MatrixElements:
        inner = self.inner.elements(kets, gradient=gradient)

        def pull_back(of_hamiltonian: Array, of_overlap: Array) -> Array:
            added = self.known.gradient(kets, self.shifted.T @ of_hamiltonian)
            return inner.gradient(of_hamiltonian, of_overlap) + added

        hamiltonian = inner.hamiltonian + self.shifted @ self.known.overlaps(kets)
        return MatrixElements(inner.overlap, hamiltonian, pull_back, inner)


def deflate(inner: Assembly, known: Overlaps, level_shift: float) -> Assembly:
    """H + level_shift Σ_k |Ψ_k><Ψ_k|. The term only steers: energies are reported without it."""

    def bras(components: Array) -> Bras:
        return _DeflatedBras(inner.bras(components), known, level_shift * known.overlaps(components).conj().T)

    def diagonal(components: Array) -> MatrixElements:
        plain, overlaps = inner.diagonal_elements(components), known.overlaps(components)

        def gradient(of_hamiltonian: Array, of_overlap: Array) -> Array:
            added = known.gradient(components, level_shift * overlaps.conj() * of_hamiltonian)
            return plain.gradient(of_hamiltonian, of_overlap) + added

        hamiltonian = plain.hamiltonian + level_shift * (abs(overlaps) ** 2).sum(axis=0)
        return MatrixElements(plain.overlap, hamiltonian, gradient)

    def species_elements(elements: Elements) -> Array:
        """Only the first species of move stays in the sector of the known states."""
        assert isinstance(elements, MatrixElements) and elements.source is not None
        matrices = inner.species_elements(elements.source).copy()
        matrices[0, 0] = elements.hamiltonian
        return matrices

    shifted = replace(inner, bras=bras, fast_diagonal=diagonal, species_elements=species_elements, spread=None)
    single_precision = inner.single_precision and deflate(inner.single_precision, known, level_shift)
    recipe = partial(deflate, inner, known, level_shift)
    return replace(shifted, unsteered=inner.unsteered or inner, single_precision=single_precision, recipe=recipe)
