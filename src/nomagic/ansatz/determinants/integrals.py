"""A number-conserving fermion Hamiltonian in an orthonormal basis, with real integrals."""

from dataclasses import dataclass

import numpy as np

from nomagic.ansatz.determinants.frames import FrameBuilder, Frames
from nomagic.ansatz.determinants.interaction import DenseInteraction, FactoredInteraction
from nomagic.arrays import Array


@dataclass(frozen=True, eq=False)
class Integrals:
    one_body: Array  # (2, M, M): alpha, beta
    two_body: DenseInteraction | FactoredInteraction
    electrons: tuple[int, int]
    constant: float = 0.0

    @property
    def size(self) -> int:
        return self.one_body.shape[1]

    @property
    def spin_free(self) -> bool:
        """Whether H acts alike on both spins, and so commutes with S²."""
        return self.two_body.restricted and np.allclose(self.one_body[0], self.one_body[1], rtol=0, atol=1e-11)

    def fock(self, orbitals: Array) -> tuple[Array, float]:
        """The two Fock matrices, and the energy, of the determinant `orbitals` (electrons, M)."""
        densities = np.array([rows.T @ rows for rows in np.split(orbitals, self.electrons[:1])])
        fock = self.one_body + self.two_body.potential(densities)
        return fock, self.constant + float(np.vdot(self.one_body + fock, densities)) / 2

    def frame_builder(self) -> FrameBuilder:
        electronic = self.two_body.frame_builder(np.array(self.one_body, dtype=float, order="C"), self.electrons)

        def build(orbitals: Array, frames: Frames) -> None:
            electronic(orbitals, frames)
            frames.energy[...] += self.constant

        return build
