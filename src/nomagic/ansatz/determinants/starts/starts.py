"""The search for starting determinants, for integrals and spin counts of any kind."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant, descend, evaluated, other_occupations
from nomagic.ansatz.determinants.starts.search import Search, distinct, reoccupied
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.arrays import Array

T = TypeVar("T")
_MINIMA, _MOVES = 6, 16


class Starts:
    """Brings a system into the form that `Search` needs, and its finds back."""

    def __init__(self, integrals: Integrals, reference: Array, space: OrbitalSpace, scale: float) -> None:
        self._integrals, self._space, self._scale = integrals, space, scale
        self.reference = evaluated(integrals, reference[None])[0]
        self._mirrored = integrals.electrons[0] < integrals.electrons[1]
        # Where the spins differ, alpha's Hamiltonian stands in for both. The finds are then relaxed with the true one.
        self._beta_to_alpha = space.active[1].T @ space.metric @ space.active[0]
        stand_in = replace(integrals, one_body=integrals.one_body[[0, 0]], two_body=integrals.two_body.of_alpha())
        spins = self._ordered(self.reference.alpha, self.reference.beta @ self._beta_to_alpha)
        stand_in = replace(stand_in, electrons=self._ordered(*integrals.electrons))
        self._search = Search(stand_in, evaluated(stand_in, np.concatenate(spins)[None])[0], scale)

    def minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        """Distinct low determinants, ascending. With a spin-free Hamiltonian, their |S_z| may be below the system's."""
        integrals, scale = self._integrals, self._scale
        if integrals.spin_free:
            return self._restored(self._search.minima(self._ordered(*electrons)))
        starts = [self.reference.orbitals]
        if self._space.shared_basis:  # otherwise nothing says which beta orbital an alpha one is
            found = self._restored(self._search.minima(self._ordered(*electrons)))[:3]
            starts += [np.concatenate([alpha, beta @ self._beta_to_alpha.T]) for _, alpha, beta in found]
        found = distinct([self.reference, *descend(integrals, scale, np.array(starts), 1e-8, push=0.1)], scale)
        return distinct(found + reoccupied(integrals, scale, found[0]), scale)

    @property
    def has_wide_gap(self) -> bool:
        return self._integrals.spin_free and self._search.has_wide_gap

    def open_shells(self, electrons: tuple[int, int], unpaired: int) -> list[Determinant]:
        return self._restored(self._search.open_shells(self._ordered(*electrons), unpaired))

    def low_occupations(self, electrons: tuple[int, int]) -> list[Determinant]:
        """The lowest minima, and the cheapest moves of one electron out of the first two."""
        integrals, minima = replace(self._integrals, electrons=electrons), self.minima(electrons)[:_MINIMA]
        return minima + [other for one in minima[:2] for other in other_occupations(integrals, one)[:_MOVES]]

    def higher_spins(self, electrons: tuple[int, int]) -> list[tuple[Array, Array]]:
        """Low determinants of a higher S_z, lowered to these `electrons`: orbitals (N, electrons, M), and signs."""
        if not self._integrals.spin_free:
            return []
        counts, found = self._ordered(*electrons), []
        for magnet in self._search.high_spins(counts):
            orbitals, signs = magnet.lowered(counts[1] - len(magnet.high_spin.beta))
            found.append((np.concatenate(self._ordered(*np.split(orbitals, counts[:1], axis=1)), axis=1), signs))
        return found

    def favoured_electrons(self) -> tuple[int, int]:
        return self._ordered(*self._search.favoured_electrons())

    def _ordered(self, alpha: T, beta: T) -> tuple[T, T]:
        return (beta, alpha) if self._mirrored else (alpha, beta)

    def _restored(self, found: list[Determinant]) -> list[Determinant]:
        return [Determinant(energy, *self._ordered(alpha, beta)) for energy, alpha, beta in found]
