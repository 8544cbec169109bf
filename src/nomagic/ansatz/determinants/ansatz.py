"""Determinants as components. A row holds the alpha orbitals, then the beta orbitals, one after another."""

import numpy as np

from nomagic.ansatz.determinants.elements import DeterminantBras, Kernel
from nomagic.ansatz.determinants.frames import Frames
from nomagic.ansatz.determinants.integrals import Integrals
from nomagic.ansatz.determinants.spin import add_spin_square
from nomagic.ansatz.determinants.variance import squared_elements
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.solver.protocol import Ansatz


class Determinants(Ansatz):
    """`reference` (electrons, M) is the determinant to start from; its Fock matrices shape the preconditioner.

    `spin_penalty` adds that multiple of S² − S_z(S_z + 1) to H, which lifts every spin above the least possible.
    """

    def __init__(
        self, integrals: Integrals, reference: Array, energy_scale: float = 1.0, spin_penalty: float = 0.0
    ) -> None:
        self._arguments = integrals, reference, energy_scale, spin_penalty
        self.energy_scale = energy_scale
        build = integrals.frame_builder()
        projection = abs(integrals.electrons[0] - integrals.electrons[1]) / 2

        def build_with_penalty(orbitals: Array, frames: Frames) -> None:
            build(orbitals, frames)
            add_spin_square(frames, integrals.electrons, spin_penalty)
            frames.energy[...] -= spin_penalty * projection * (projection + 1)

        self._kernel = Kernel(integrals.size, integrals.electrons, build_with_penalty if spin_penalty else build)
        if spin_penalty:
            self.unsteered = Determinants(integrals, reference, energy_scale)
        self._spins = (slice(0, integrals.electrons[0]), slice(integrals.electrons[0], None))
        self._reference = self.normalize(reference.reshape(1, -1))
        fock, _ = integrals.fock(self._kernel.orbitals(self._reference)[0])
        self._levels, self._canonical = np.linalg.eigh(fock)

    def __reduce__(self) -> tuple[type, tuple[Integrals, Array, float, float]]:
        return Determinants, self._arguments  # other ranks lay the integrals out for themselves

    def start(self, rng: np.random.Generator) -> Array:
        return self._reference

    def bras(self, components: Array) -> DeterminantBras:
        return DeterminantBras(self._kernel, components)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        return squared_elements(self._kernel, bras, kets, origin)

    def normalize(self, components: Array) -> Array:
        orbitals = self._kernel.orbitals(components).copy()
        _orthonormalize(orbitals, self._kernel.alpha)
        return orbitals.reshape(components.shape)

    def tangent(self, components: Array, steps: Array) -> Array:
        moved = self._kernel.orbitals(steps).copy()
        _remove_occupied(moved, self._kernel.orbitals(components), self._kernel.alpha)
        return moved.reshape(steps.shape)

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """The moves are the one-body operators a†_p a_q over the reference's canonical orbitals."""
        orbitals, slopes = self._kernel.orbitals(components), self._kernel.orbitals(gradient)
        operators = np.empty((len(components), 2, self._kernel.size, self._kernel.size))
        for index, (spin, basis) in enumerate(zip(self._spins, self._canonical, strict=True)):
            left, right = _rotated(slopes[:, spin], basis), _rotated(orbitals[:, spin], basis)
            np.matmul(left.swapaxes(1, 2), right, out=operators[:, index])
        return operators.reshape(len(components), -1)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        size = self._kernel.size
        orbitals, operators = self._kernel.orbitals(components), amplitudes.reshape(-1, 2, size, size)
        steps = np.empty_like(orbitals)
        for index, (spin, basis) in enumerate(zip(self._spins, self._canonical, strict=True)):
            steps[:, spin] = _rotated(_rotated(orbitals[:, spin], basis) @ operators[:, index].swapaxes(1, 2), basis.T)
        _remove_occupied(steps, orbitals, self._kernel.alpha)
        return steps.reshape(components.shape)

    def generator_energies(self) -> Array:
        return np.maximum(abs(self._levels[:, :, None] - self._levels[:, None, :]), 0.3 * self.energy_scale).ravel()


def _rotated(orbitals: Array, basis: Array) -> Array:
    """`orbitals @ basis` as one matrix product, where NumPy would make one for each determinant."""
    return (orbitals.reshape(-1, len(basis)) @ basis).reshape(orbitals.shape)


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
