"""What the solver needs to know about a system.

A component is a row of P numbers, real or complex, and a set of N components is an (N, P) array. A component's state
must be an analytic function of its row (no complex conjugates), but need not be normalised.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.threads import share_out

_WORK_WORTH_A_CALL = 2e7


class Elements(Protocol):
    """Matrix elements between L bras and K kets."""

    @property
    def overlap(self) -> Array:
        """S[l, k] = <l|k>."""

    @property
    def hamiltonian(self) -> Array:
        """H[l, k] = <l|H|k>."""

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        """(K, P): Σ_l of_hamiltonian[l, k] ∂H[l, k]/∂ket_k + of_overlap[l, k] ∂S[l, k]/∂ket_k."""


class Bras(Protocol):
    """Normalised components on the left of matrix elements, with whatever can be worked out for them in advance."""

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        """With `gradient`, the result's `gradient` method may be called."""


@dataclass(frozen=True)
class OwnElements:
    """The elements of each of K components with itself, as (K,) arrays. `gradient` takes weights of that shape."""

    overlap: Array
    hamiltonian: Array
    gradient: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class MeanField:
    """An operator F, with lowest level 0, whose exponential takes components to components."""

    operator: Any  # in a form that only its ansatz needs to know
    #: The range of levels, above 0, over which 1/F is wanted.
    gap: float
    width: float
    #: (1, P): the one component at level 0, if the `gap` parts it from all others.
    ground: Array | None = None


class Damping(NamedTuple):
    """exp(−τF) for each τ of `times`."""

    operator: Any
    times: Array


class Ansatz(ABC):
    """A Hamiltonian together with a kind of component.

    The defaults suit a component that is one vector whose length and phase do not matter.
    """

    #: A typical excitation energy. Tolerances and penalties are multiples of it.
    energy_scale: float = 1.0
    #: If the Hamiltonian holds a term that only steers the search: the ansatz without it, whose energies are reported.
    unsteered: "Ansatz | None" = None
    #: The kets that a matrix element takes for each component: the operations of a projector, if there is one.
    kets_per_component: int = 1
    #: About the floating-point operations of the elements between two components, if they are costly.
    pair_work: float = 0.0
    #: Whether the error is known to go as the second-order correction. If not, the variance must bear that out.
    error_follows_correction: bool = False

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Array:
        """(N, P): one or more normalised components to start from. Its dtype is that of all components."""

    @abstractmethod
    def bras(self, components: Array) -> Bras:
        """Prepare normalised components for matrix elements."""

    def own_elements(self, components: Array) -> OwnElements:
        """The diagonal of the elements among the `components`. If pairs are costly, no others are worked out."""
        count = len(components)
        size = 1 if (count - 1) * self.pair_work > _WORK_WORTH_A_CALL else count
        groups = [slice(first, first + size) for first in range(0, count, size)]
        parts: list[Any] = [None] * len(groups)

        def evaluate(start: int, stop: int) -> None:
            for at in range(start, stop):
                parts[at] = self.bras(components[groups[at]]).elements(components[groups[at]], gradient=True)

        def gradient(of_hamiltonian: Array, of_overlap: Array) -> Array:
            pairs = zip(parts, groups, strict=True)
            return np.concatenate([p.gradient(np.diag(of_hamiltonian[g]), np.diag(of_overlap[g])) for p, g in pairs])

        share_out(evaluate, len(groups), count * self.pair_work)
        overlap, hamiltonian = np.hstack([(part.overlap.diagonal(), part.hamiltonian.diagonal()) for part in parts])
        return OwnElements(overlap.real, hamiltonian.real, gradient)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        """<l|(H − origin)²|k>, for the variance. Optional."""
        raise NotImplementedError

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        """For the second-order correction. Optional. Row k of `slopes` is the derivative of <Ψ|Ψ> by component k in the
        ket, so that the sum of its products with the components is the one-body density.
        """
        return None

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """(times, L, K): <l|(H − origin) exp(−τF) (H − origin)|k>, at least where `wanted` (L, K) is true.

        Without `damping` this is `squared`, as the one time 0. Only an ansatz with a `mean_field_of` is given any.
        """
        return self.squared(bras, kets, origin)[None]

    def normalize(self, components: Array) -> Array:
        """The same states, up to a factor, with norm 1. Rows that are normalised already must not change."""
        return components / np.linalg.norm(components, axis=1, keepdims=True)

    def tangent(self, components: Array, steps: Array) -> Array:
        """`steps` without the part that only multiplies its component by a number."""
        return steps - components * np.vecdot(components, steps)[:, None]

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """(N, Q): the gradient along Q moves that mean the same thing for every component, to precondition it."""
        return gradient

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        """(N, P): the adjoint of `to_generators`."""
        return self.tangent(components, amplitudes)

    def generator_energies(self) -> Array:
        """(Q,) or (1,): roughly the excitation energy of each move."""
        return np.full(1, self.energy_scale)

    # The rest is what a projector changes. Under one, moves fall into Γ species that do not mix, each of which sees
    # matrices of its own. The first species commutes with the projector. Without one, it is the only species.

    def wrapped(self, wrap: Callable[["Ansatz"], "Ansatz"]) -> "Ansatz":
        """`wrap(self)`. An ansatz that is spread over processes wraps each one's copy instead."""
        return wrap(self)

    def species_elements(self, elements: Elements) -> Array:
        """(2, Γ, L, K): H and S as each species of move sees them, from the result of `bras(...).elements(...)`."""
        return np.array([[elements.hamiltonian], [elements.overlap]])

    def to_species(self, components: Array, gradient: Array) -> Array:
        """(Γ, N, Q): `to_generators`, parted by species."""
        return self.to_generators(components, gradient)[None]

    def from_species(self, components: Array, amplitudes: Array) -> Array:
        """(N, P): the adjoint of `to_species`."""
        return self.from_generators(components, amplitudes[0])

    def species_energies(self) -> Array:
        """(Q,) or (1,): `generator_energies` for the moves of one species."""
        return self.generator_energies()

    def with_images(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        """The states `coefficients` (N, roots) as sums over all images that are components, the originals first."""
        return components, coefficients


class AnsatzWrapper(Ansatz):
    """The same components as `inner`, with matrix elements that a subclass computes in its own way."""

    def __init__(self, inner: Ansatz) -> None:
        self.inner, self.energy_scale, self.kets_per_component = inner, inner.energy_scale, inner.kets_per_component
        self.error_follows_correction, self.pair_work = inner.error_follows_correction, inner.pair_work

    def start(self, rng: np.random.Generator) -> Array:
        return self.inner.start(rng)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        return self.residual_overlaps(bras, kets, origin, None, np.ones((len(bras), len(kets)), dtype=bool))[0]

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        return self.inner.mean_field_of(components, slopes)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        return self.inner.residual_overlaps(bras, kets, origin, damping, wanted)

    def normalize(self, components: Array) -> Array:
        return self.inner.normalize(components)

    def tangent(self, components: Array, steps: Array) -> Array:
        return self.inner.tangent(components, steps)

    def to_generators(self, components: Array, gradient: Array) -> Array:
        return self.inner.to_generators(components, gradient)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        return self.inner.from_generators(components, amplitudes)

    def generator_energies(self) -> Array:
        return self.inner.generator_energies()

    def to_species(self, components: Array, gradient: Array) -> Array:
        return self.inner.to_species(components, gradient)

    def from_species(self, components: Array, amplitudes: Array) -> Array:
        return self.inner.from_species(components, amplitudes)

    def species_energies(self) -> Array:
        return self.inner.species_energies()

    def with_images(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        return self.inner.with_images(components, coefficients)
