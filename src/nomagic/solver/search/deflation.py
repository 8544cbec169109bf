"""States that are in hand, and a Hamiltonian in which they are lifted, so that a search finds other ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly, OwnElements
from nomagic.solver.core import Bras, Elements


class Held:
    """The orthonormal states Σ_n coefficients[n, k] |components[n]> of the `ansatz`, with their `energies`."""

    def __init__(self, ansatz: Assembly, components: Array, coefficients: Array, energies: Array) -> None:
        self.components, self.energies = components, energies
        self._bras, self._weights = ansatz.bras(components), coefficients.conj().T
        self._last: tuple[Array, Elements] | None = None

    def overlaps(self, kets: Array) -> Array:
        """(states, K)."""
        return self._weights @ self._elements(kets).overlap

    def couplings(self, kets: Array) -> Array:
        """(states, K): <Ψ|H − E|ket>, the overlaps with each state's residual."""
        return self._weights @ self._elements(kets).hamiltonian - self.energies[:, None] * self.overlaps(kets)

    def gradient(self, kets: Array, of_overlaps: Array) -> Array:
        weights = self._weights.T @ of_overlaps
        return self._elements(kets).gradient(np.zeros_like(weights), weights)

    def _elements(self, kets: Array) -> Elements:
        """One step of a search asks for the same kets several times."""
        if self._last is None or not np.array_equal(self._last[0], kets):
            self._last = kets.copy(), self._bras.elements(kets, gradient=True)
        return self._last[1]


@dataclass(frozen=True)
class _LiftedElements:
    inner: Elements
    held: Held
    lifted_bras: Array  # (L, states)
    kets: Array
    overlap: Array
    hamiltonian: Array

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        own = self.held.gradient(self.kets, self.lifted_bras.T @ of_hamiltonian)
        return self.inner.gradient(of_hamiltonian, of_overlap) + own


@dataclass(frozen=True)
class _LiftedBras:
    inner: Bras
    held: Held
    lifted: Array  # (L, states)

    def elements(self, kets: Array, *, gradient: bool = False) -> _LiftedElements:
        inner = self.inner.elements(kets, gradient=gradient)
        hamiltonian = inner.hamiltonian + self.lifted @ self.held.overlaps(kets)
        return _LiftedElements(inner, self.held, self.lifted, kets, inner.overlap, hamiltonian)


def lifted(inner: Assembly, held: Held, lift: float) -> Assembly:
    """H + lift Σ_k |Ψ_k><Ψ_k|. The term only steers: energies are reported without it."""

    def bras(components: Array) -> Bras:
        return _LiftedBras(inner.bras(components), held, lift * held.overlaps(components).conj().T)

    def diagonal(components: Array) -> OwnElements:
        own, overlaps = inner.own_elements(components), held.overlaps(components)

        def gradient(of_hamiltonian: Array, of_overlap: Array) -> Array:
            added = held.gradient(components, lift * overlaps.conj() * of_hamiltonian)
            return own.gradient(of_hamiltonian, of_overlap) + added

        return OwnElements(own.overlap, own.hamiltonian + lift * (abs(overlaps) ** 2).sum(axis=0), gradient)

    def species_elements(elements: Elements) -> Array:
        """Only the first species of move stays in the sector of the held states."""
        assert isinstance(elements, _LiftedElements)
        matrices = inner.species_elements(elements.inner).copy()
        matrices[0, 0] = elements.hamiltonian
        return matrices

    parts: dict[str, Any] = {"bras": bras, "diagonal": diagonal, "species_elements": species_elements}
    single_precision = inner.single_precision and lifted(inner.single_precision, held, lift)
    return replace(inner, **parts, unsteered=inner.unsteered or inner, spread=None, single_precision=single_precision)
