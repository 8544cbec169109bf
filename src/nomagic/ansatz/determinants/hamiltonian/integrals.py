"""A number-conserving fermion Hamiltonian in an orthonormal basis, with real integrals."""

from dataclasses import dataclass, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import FrameBuilder, Frames
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction

Interaction = DenseInteraction | FactoredInteraction | SparseInteraction


@dataclass(frozen=True, eq=False)
class Integrals:
    """H = constant + Σ h[σ, p, q] a†_pσ a_qσ + ½ Σ (pq|rs) a†_pσ a†_rτ a_sτ a_qσ, in hartree for a molecule."""

    one_body: Array  # (2, M, M): alpha, beta
    two_body: Interaction
    electrons: tuple[int, int]  # alpha, beta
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
        fock, energy = self.mean_fields(orbitals[None])
        return fock[0], float(energy[0])

    def mean_fields(self, orbitals: Array) -> tuple[Array, Array]:
        """`fock` for each of the determinants `orbitals` (B, electrons, M)."""
        spins = np.split(orbitals, self.electrons[:1], axis=1)
        fock = self.one_body + self.two_body.potential(*spins)
        halfway = (self.one_body + fock) / 2
        energies = sum(((rows @ halfway[:, spin]) * rows).sum(axis=(1, 2)) for spin, rows in enumerate(spins))
        return fock, self.constant + np.asarray(energies)

    def for_holes(self) -> "Integrals":
        """The same operator, for determinants of the orbitals that are empty."""
        size = self.size
        fock, energy = replace(self, electrons=(size, size)).fock(np.vstack([np.eye(size)] * 2))
        return Integrals(-fock, self.two_body, (size - self.electrons[0], size - self.electrons[1]), energy)

    def frame_builder(self) -> FrameBuilder:
        electronic = self.two_body.frame_builder(np.array(self.one_body, dtype=float, order="C"), self.electrons)

        def build(orbitals: Array, frames: Frames) -> None:
            electronic(orbitals, frames)
            frames.energy[...] += self.constant

        return build
