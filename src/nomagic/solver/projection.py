"""Variation after projection: optimise P|Ψ>, for a projector P = Σ_g weights[g] g that commutes with H.

Since P² = P, only the kets need the operations g. Projectors that commute multiply by nesting: `Projected` is an
ansatz, which can be projected again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.protocol import Ansatz, AnsatzWrapper, Bras, Damping, Elements, MeanField

#: As `Elements.gradient`: the weights (L, K) of H and of S, to the gradient (K, P) by the kets.
PullBack = Callable[[Array, Array], Array]


class Projector(ABC):
    """A weighted list of G operations. Each method does for the ansatz `inner` what `Ansatz` asks under that name."""

    weights: Array  # (G,)
    #: (Γ, G): the factor that a move of each species picks up under each operation. The first row is all ones.
    characters: Array

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def act(self, inner: Ansatz, bras: Bras, kets: Array, gradient: bool) -> tuple[Array, PullBack]:
        """<l|H g|k> and <l|g|k> as (2, species of `inner`, L, G, K), and the pull-back of their weighted sum over g."""

    @abstractmethod
    def residual_overlaps(
        self, inner: Ansatz, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array: ...

    @abstractmethod
    def to_species(self, inner: Ansatz, components: Array, gradient: Array) -> Array:
        """Each species of `inner` parts into this projector's Γ, which stand next to each other."""

    @abstractmethod
    def from_species(self, inner: Ansatz, components: Array, amplitudes: Array) -> Array: ...

    def species_energies(self, inner: Ansatz) -> Array:
        return inner.species_energies()

    def with_images(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        """If the images are no components, the wavefunction has to keep the projector instead."""
        return components, coefficients


@dataclass(frozen=True)
class _ProjectedElements:
    overlap: Array
    hamiltonian: Array
    gradient: PullBack
    terms: Array  # (2, species, L, G, K), not yet weighted


@dataclass(frozen=True)
class _ProjectedBras:
    inner: Ansatz
    bras: Bras
    projector: Projector

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        terms, pull_back = self.projector.act(self.inner, self.bras, kets, gradient)
        hamiltonian, overlap = self.projector.weights @ terms[:, 0]
        if np.iscomplexobj(terms) and not np.iscomplexobj(kets):  # a real projector, made of complex operations
            return _ProjectedElements(overlap.real, hamiltonian.real, lambda *weights: pull_back(*weights).real, terms)
        return _ProjectedElements(overlap, hamiltonian, pull_back, terms)


class Projected(AnsatzWrapper):
    def __init__(self, inner: Ansatz, projector: Projector) -> None:
        super().__init__(inner)
        self._projector = projector
        self.kets_per_component *= len(projector)
        self.pair_work *= len(projector)
        self.unsteered = inner.unsteered and Projected(inner.unsteered, projector)

    def bras(self, components: Array) -> Bras:
        return _ProjectedBras(self.inner, self.inner.bras(components), self._projector)

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        """F must commute with the projector, so its density is the mean over the images."""
        images, slope_images = (
            self._projector.with_images(rows, np.ones((len(rows), 1)))[0] for rows in (components, slopes)
        )
        return self.inner.mean_field_of(images, slope_images * (len(components) / len(images)))

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        return self._projector.residual_overlaps(self.inner, bras, kets, origin, damping, wanted)

    def species_elements(self, elements: Elements) -> Array:
        assert isinstance(elements, _ProjectedElements)
        parted = (self._projector.characters * self._projector.weights) @ elements.terms
        return np.moveaxis(parted, 3, 2).reshape(2, -1, *elements.overlap.shape)

    def to_species(self, components: Array, gradient: Array) -> Array:
        return self._projector.to_species(self.inner, components, gradient)

    def from_species(self, components: Array, amplitudes: Array) -> Array:
        return self._projector.from_species(self.inner, components, amplitudes)

    def species_energies(self) -> Array:
        return self._projector.species_energies(self.inner)

    def with_images(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        return self.inner.with_images(*self._projector.with_images(components, coefficients))
