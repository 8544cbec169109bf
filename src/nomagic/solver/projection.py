"""Variation after projection: optimise P|Ψ>, for a projector P = Σ_g weights[g] g that commutes with H.

Since P² = P, only the kets need the operations g. Projectors that commute multiply by nesting: what
`apply_projector` returns can be projected again.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping, MeanField
from nomagic.solver.core import Bras, Elements, MatrixElements, PullBack


class Projector(ABC):
    """A weighted list of G operations. Each method gives the part of that name for `inner`, once it is projected."""

    weights: Array  # (G,)
    #: (Γ, G): the factor that a move of each species picks up under each operation. The first row is all ones.
    characters: Array

    def __len__(self) -> int:
        """The kets that it takes for each component."""
        return len(self.weights)

    @abstractmethod
    def act(self, inner: Assembly, bras: Bras, kets: Array, gradient: bool) -> tuple[Array, PullBack]:
        """<l|H g|k> and <l|g|k> as (2, species of `inner`, L, G, K), and the pull-back of their weighted sum over g."""

    @abstractmethod
    def residual_overlaps(
        self, inner: Assembly, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array: ...

    @abstractmethod
    def to_species(self, inner: Assembly, components: Array, gradient: Array) -> Array:
        """Each species of `inner` parts into this projector's Γ, which stand next to each other."""

    @abstractmethod
    def from_species(self, inner: Assembly, components: Array, amplitudes: Array) -> Array: ...

    def species_energies(self, inner: Assembly) -> Array:
        return inner.species_energies()

    def expand(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        """Into images. If those are no components, the wavefunction has to keep the projector instead."""
        return components, coefficients

    def with_images(self, inner: Assembly, components: Array, coefficients: Array) -> tuple[Array, Array]:
        return inner.with_images(*self.expand(components, coefficients))

    def bras(self, inner: Assembly, components: Array) -> Bras:
        return _ProjectedBras(inner, inner.bras(components), self)

    def mean_field_of(self, inner: Assembly, components: Array, slopes: Array) -> MeanField | None:
        """F must commute with the projector, so its density is the mean over the images."""
        assert inner.mean_field_of is not None
        ones = np.ones((len(components), 1))
        images, slope_images = (self.expand(rows, ones)[0] for rows in (components, slopes))
        return inner.mean_field_of(images, slope_images * (len(components) / len(images)))

    def species_elements(self, elements: Elements) -> Array:
        assert isinstance(elements, MatrixElements) and elements.source is not None
        parted = (self.characters * self.weights) @ elements.source  # the terms of `act`
        return np.moveaxis(parted, 3, 2).reshape(2, -1, *elements.overlap.shape)


@dataclass(frozen=True)
class _ProjectedBras:
    inner: Assembly
    bras: Bras
    projector: Projector

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        terms, pull_back = self.projector.act(self.inner, self.bras, kets, gradient)
        hamiltonian, overlap = self.projector.weights @ terms[:, 0]
        if np.iscomplexobj(terms) and not np.iscomplexobj(kets):  # a real projector, made of complex operations
            return MatrixElements(overlap.real, hamiltonian.real, lambda *weights: pull_back(*weights).real, terms)
        return MatrixElements(overlap, hamiltonian, pull_back, terms)


def apply_projector(inner: Assembly, projector: Projector) -> Assembly:
    """The assembly whose elements are <l|H P|k> and <l|P|k>."""
    if inner.spread:
        return inner.spread(partial(apply_projector, projector=projector))
    return replace(
        inner,
        bras=partial(projector.bras, inner),
        to_species=partial(projector.to_species, inner),
        from_species=partial(projector.from_species, inner),
        species_energies=partial(projector.species_energies, inner),
        species_elements=projector.species_elements,
        with_images=partial(projector.with_images, inner),
        residual_overlaps=partial(projector.residual_overlaps, inner) if inner.residual_overlaps else None,
        mean_field_of=partial(projector.mean_field_of, inner) if inner.mean_field_of else None,
        fast_diagonal=None,
        recipe=None,
        kets_per_component=inner.kets_per_component * len(projector),
        pair_work=inner.pair_work * len(projector),
        unsteered=inner.unsteered and apply_projector(inner.unsteered, projector),
        single_precision=inner.single_precision and apply_projector(inner.single_precision, projector),
    )
