"""What the solver needs of every kind of component. `capabilities.py` has what a kind may offer besides.

A component is a row of P numbers, real or complex, and a set of N components is an (N, P) array. A component's state
must be an analytic function of its row (no complex conjugates), but need not be normalised.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from nomagic.aliases import Array

#: As `Elements.gradient`: from the weights of H and of S to the gradient (K, P) by the kets.
PullBack = Callable[[Array, Array], Array]
Source = TypeVar("Source")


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


class MatrixElements(NamedTuple, Generic[Source]):
    """`Elements` as plain values. For the diagonal alone, S, H and their weights are (K,)."""

    overlap: Array
    hamiltonian: Array
    gradient: PullBack
    #: What the assembly that made them needs for its `species_elements`.
    source: Source | None = None


class Bras(Protocol):
    """Normalised components on the left of matrix elements, with whatever can be worked out for them in advance."""

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        """With `gradient`, the result's `gradient` method may be called."""


class Manifold(Protocol):
    """The shape of the set of components, which needs no Hamiltonian."""

    def normalize(self, components: Array) -> Array:
        """The same states, up to a factor, with norm 1. Rows that are normalised already must not change."""

    def tangent(self, components: Array, steps: Array) -> Array:
        """`steps` without the part that only multiplies its component by a number."""


@runtime_checkable
class Kind(Manifold, Protocol):
    """A Hamiltonian together with a kind of component."""

    def start(self, rng: np.random.Generator) -> Array:
        """(N, P): one or more normalised components to start from. Its dtype is that of all components."""

    def bras(self, components: Array) -> Bras:
        """Prepare normalised components for matrix elements."""


class UnitVectors:
    """The `Manifold` of components that are each one vector, whose length and phase do not matter."""

    def normalize(self, components: Array) -> Array:
        return components / np.linalg.norm(components, axis=1, keepdims=True)

    def tangent(self, components: Array, steps: Array) -> Array:
        return steps - components * np.vecdot(components, steps)[:, None]
