"""An exact state of electrons as a CI vector, for its properties."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.spin_functions import build_spin_functions
from nomagic.ansatz.determinants.exact.strings import build_transformation, list_strings
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction


@dataclass(frozen=True, eq=False, repr=False)
class CIState:
    """`vector` (alpha strings, beta strings) has `active_electrons` in the active orbitals of the `space`.

    Both spins share their orbitals. A method means what that of its name does for a sum of determinants.
    """

    vector: Array
    active_electrons: tuple[int, int]
    multiplicity: int
    space: OrbitalSpace
    shared_basis = True

    @property
    def metric(self) -> Array:
        return self.space.metric

    @property
    def electrons(self) -> tuple[int, int]:
        (alpha, beta), core = self.active_electrons, self.space.core[0].shape[1]
        return alpha + core, beta + core

    def spin_square(self) -> float:
        return (self.multiplicity**2 - 1) / 4

    def rdm1s(self, orbitals: Array | None = None) -> Array:
        projection = np.eye(len(self.metric)) if orbitals is None else orbitals.T @ self.metric
        return self._with_core(self._active_rdm1s, 1.0, projection)

    def transition_rdm1s(self, other: "CIState") -> Array:
        ket = other.vector_over(self.space.active[0])
        return self._with_core(self._between(ket), float(np.vdot(self.vector, ket)), np.eye(len(self.metric)))

    def natural_occupations(self) -> Array:
        """Of all the orbitals of the basis, descending."""
        active = np.linalg.eigvalsh(self._active_rdm1s.sum(axis=0))[::-1].clip(0, 2)
        filled = np.r_[np.full(self.space.core[0].shape[1], 2.0), active]
        return np.pad(filled, (0, self.space.rank - len(filled)))

    def active_rdms(self) -> tuple[Array, Array]:
        """γ and Γ over the active orbitals, summed over the spins."""
        from pyscf.fci import direct_spin1

        return direct_spin1.make_rdm12(self.vector, self._size, self.active_electrons)

    def vector_over(self, orbitals: Array) -> Array:
        """The CI matrix in other orbitals of the same active space."""
        if np.array_equal(orbitals, self.space.active[0]):
            return self.vector
        return build_transformation(self.space.active[0].T @ self.metric @ orbitals, self.active_electrons)(self.vector)

    def with_highest_sz(self) -> Self:
        """The member of its multiplet that has S_z = S, and so the shortest vector."""
        alpha = (sum(self.active_electrons) + self.multiplicity - 1) // 2
        if (electrons := (alpha, sum(self.active_electrons) - alpha)) == self.active_electrons:
            return self
        here, there = (
            build_spin_functions(self._size, counts, self.multiplicity).matrix
            for counts in (self.active_electrons, electrons)
        )
        vector = (there @ (self.vector.ravel() @ here)).reshape(len(list_strings(self._size, alpha)[0]), -1)
        return replace(self, vector=vector, active_electrons=electrons)

    @property
    def _size(self) -> int:
        return self.space.active.shape[2]

    @cached_property
    def _active_rdm1s(self) -> Array:
        return self._between(self.vector)

    def _between(self, ket: Array) -> Array:
        from pyscf.fci import direct_spin1

        return np.array(direct_spin1.trans_rdm1s(self.vector, ket, self._size, self.active_electrons)).mT

    def _with_core(self, densities: Array, overlap: float, projection: Array) -> Array:
        core, active = projection @ self.space.core[0], projection @ self.space.active[0]
        return overlap * core @ core.T + active @ densities @ active.T


#: What properties are worked out from.
ElectronState: TypeAlias = DeterminantWavefunction | CIState
