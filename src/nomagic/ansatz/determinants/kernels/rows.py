"""Determinants as rows of numbers: the alpha orbitals, then the beta orbitals, one after another."""

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.native import call


class OrbitalRows:
    """The `Manifold` of determinants."""

    def __init__(self, size: int, electrons: tuple[int, int]) -> None:
        self.size, self.electrons = size, electrons

    def orbitals(self, components: Array) -> Array:
        """(N, electrons, M)."""
        return np.ascontiguousarray(components, dtype=float).reshape(len(components), sum(self.electrons), self.size)

    def normalize(self, components: Array) -> Array:
        """Orthonormalise the orbitals of each spin, by Gram-Schmidt."""
        orbitals = self.orbitals(components).copy()
        call("orthonormalize", *orbitals.shape, self.electrons[0], orbitals)
        return orbitals.reshape(components.shape)

    def tangent(self, components: Array, steps: Array) -> Array:
        """The part of `steps` that is orthogonal to the occupied orbitals of the same spin."""
        moved = self.orbitals(steps).copy()
        call("remove_occupied", *moved.shape, self.electrons[0], self.orbitals(components), moved)
        return moved.reshape(steps.shape)
