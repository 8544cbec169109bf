"""How the active orbitals sit in the basis that the user sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction, orthonormal_basis


@dataclass(frozen=True, eq=False)
class OrbitalSpace:
    """Orbitals as columns over a basis with overlap matrix `metric`."""

    metric: Array
    active: Array  # (2, basis, M)
    core: tuple[Array, Array]  # frozen and occupied, for each spin
    shared_basis: bool = True

    @classmethod
    def plain(cls, size: int, shared_basis: bool = True) -> "OrbitalSpace":
        identity = np.eye(size)
        return cls(identity, np.array([identity, identity]), (identity[:, :0], identity[:, :0]), shared_basis)

    @property
    def is_plain(self) -> bool:
        """Whether the active orbitals are the basis itself."""
        return all(np.array_equal(matrix, np.eye(len(self.metric))) for matrix in (self.metric, *self.active))

    @cached_property
    def rank(self) -> int:
        """The number of independent functions in the basis."""
        return orthonormal_basis(self.metric).shape[1]

    def wavefunction(self, orbitals: Array, alpha: int, coefficients: Array) -> DeterminantWavefunction:
        """From active `orbitals` (N, electrons, M), whose first `alpha` rows have alpha spin."""
        up, down = (
            np.concatenate([np.broadcast_to(core, (len(rows), *core.shape)), active @ rows.swapaxes(1, 2)], axis=2)
            for core, active, rows in zip(self.core, self.active, np.split(orbitals, [alpha], axis=1), strict=True)
        )
        return DeterminantWavefunction(coefficients, up, down, self.metric, self.shared_basis)

    def active_electrons(self, wavefunction: DeterminantWavefunction) -> tuple[int, int]:
        """Of each of its determinants."""
        return wavefunction.alpha.shape[2] - self.core[0].shape[1], wavefunction.beta.shape[2] - self.core[1].shape[1]

    def active_rows(self, wavefunction: DeterminantWavefunction) -> Array:
        """The inverse of `wavefunction`. Orbitals keep their coefficients, so at another geometry they move with their
        atoms, and are no longer orthonormal.
        """
        spins = zip((wavefunction.alpha, wavefunction.beta), self.core, self.active, strict=True)
        rows = [spin[:, :, core.shape[1] :].swapaxes(1, 2) @ (self.metric @ active) for spin, core, active in spins]
        return np.concatenate(rows, axis=1)
