"""`Ansatz`: the core and every capability as one base class, for a user's own kind of component."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly, PlainMoves, compute_diagonal, one_species_elements
from nomagic.solver.capabilities import Damping, MeanField
from nomagic.solver.core import Bras, Elements, MatrixElements, UnitVectors


class Ansatz(UnitVectors, PlainMoves, ABC):
    """A Hamiltonian together with a kind of component. Only `start` and `bras` must be written.

    `normalize` and `tangent` suit a component that is one vector whose length and phase do not matter. The other
    methods are optional: the manual's page on models says what each adds.
    """

    #: A typical excitation energy. Tolerances and penalties are multiples of it.
    energy_scale: float = 1.0
    unsteered: "Ansatz | None" = None
    kets_per_component: int = 1
    pair_work: float = 0.0
    error_follows_correction: bool = False

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Array:
        """(N, P): one or more normalised components to start from. Its dtype is that of all components."""

    @abstractmethod
    def bras(self, components: Array) -> Bras:
        """Prepare normalised components for matrix elements."""

    def own_elements(self, components: Array) -> MatrixElements:
        """<k|k> and <k|H|k> of each component, with their gradient."""
        return compute_diagonal(self.bras, self.pair_work, components)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        """<l|(H − origin)²|k>, for the variance."""
        raise NotImplementedError

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        return self.squared(bras, kets, origin)[None]

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        return None

    def wrapped(self, wrap: Callable[["Ansatz"], "Ansatz"]) -> "Ansatz":
        return wrap(self)

    def species_elements(self, elements: Elements) -> Array:
        return one_species_elements(elements)

    def with_images(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        return components, coefficients


def assemble_ansatz(ansatz: Ansatz) -> Assembly:
    """Every method is honoured. The variance and the mean field are on offer only if a subclass has written them."""

    def writes(name: str) -> bool:
        return getattr(type(ansatz), name) is not getattr(Ansatz, name)

    return replace(
        Assembly.of(ansatz),
        to_species=ansatz.to_species,
        from_species=ansatz.from_species,
        species_energies=ansatz.species_energies,
        species_elements=ansatz.species_elements,
        with_images=ansatz.with_images,
        fast_diagonal=ansatz.own_elements,
        kets_per_component=ansatz.kets_per_component,
        residual_overlaps=ansatz.residual_overlaps if writes("squared") or writes("residual_overlaps") else None,
        mean_field_of=ansatz.mean_field_of if writes("mean_field_of") else None,
        unsteered=None if ansatz.unsteered is None else assemble_ansatz(ansatz.unsteered),
    )
