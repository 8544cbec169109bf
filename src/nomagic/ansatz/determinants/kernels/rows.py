"""Determinants as rows of numbers: the alpha orbitals, then the beta orbitals, one after another."""

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled


class OrbitalRows:
    """The `Manifold` of determinants."""

    def __init__(self, size: int, electrons: tuple[int, int]) -> None:
        self.size, self.electrons = size, electrons

    def orbitals(self, components: Array) -> Array:
        """(N, electrons, M)."""
        return np.ascontiguousarray(components, dtype=float).reshape(len(components), sum(self.electrons), self.size)

    def normalize(self, components: Array) -> Array:
        orbitals = self.orbitals(components).copy()
        _orthonormalize(orbitals, self.electrons[0])
        return orbitals.reshape(components.shape)

    def tangent(self, components: Array, steps: Array) -> Array:
        moved = self.orbitals(steps).copy()
        _remove_occupied(moved, self.orbitals(components), self.electrons[0])
        return moved.reshape(steps.shape)


@compiled
def _remove_occupied(steps: Array, orbitals: Array, alpha: int) -> None:
    count, electrons, size = orbitals.shape
    for k in range(count):
        for i in range(electrons):
            for j in range(0 if i < alpha else alpha, alpha if i < alpha else electrons):
                overlap = 0.0
                for p in range(size):
                    overlap += steps[k, i, p] * orbitals[k, j, p]
                for p in range(size):
                    steps[k, i, p] -= overlap * orbitals[k, j, p]


@compiled
def _orthonormalize(orbitals: Array, alpha: int) -> None:
    """Gram-Schmidt within each spin. The second pass removes the rounding error of the first."""
    count, electrons, size = orbitals.shape
    for k in range(count):
        for i in range(electrons):
            for _ in range(2):
                for j in range(0 if i < alpha else alpha, i):
                    overlap = 0.0
                    for p in range(size):
                        overlap += orbitals[k, i, p] * orbitals[k, j, p]
                    for p in range(size):
                        orbitals[k, i, p] -= overlap * orbitals[k, j, p]
            norm = 0.0
            for p in range(size):
                norm += orbitals[k, i, p] ** 2
            for p in range(size):
                orbitals[k, i, p] /= np.sqrt(norm)
