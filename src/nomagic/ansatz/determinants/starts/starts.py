"""The search for starting determinants, for integrals and spin counts of any kind."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant, descend, evaluate, other_occupations
from nomagic.ansatz.determinants.starts.search import Search, distinct, reoccupy
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.arrays import Array

T = TypeVar("T")
_MINIMA, _MOVES = 6, 16


class Starts:
    """Brings a system into the form that `Search` needs, and the determinants that it finds back."""

    def __init__(self, integrals: Integrals, reference: Array, space: OrbitalSpace, scale: float) -> None:
        self._integrals, self._space, self._scale = integrals, space, scale
        self.reference = evaluate(integrals, reference[None])[0]
        self._mirrored = integrals.electrons[0] < integrals.electrons[1]
        # Where the spins differ, alpha's Hamiltonian serves for both. The minima are then relaxed with the true one.
        self._beta_to_alpha = space.active[1].T @ space.metric @ space.active[0]
        spin_free = replace(integrals, one_body=integrals.one_body[[0, 0]], two_body=integrals.two_body.alpha_part())
        spins = self._mirror(self.reference.alpha, self.reference.beta @ self._beta_to_alpha)
        spin_free = replace(spin_free, electrons=self._mirror(*integrals.electrons))
        self._search = Search(spin_free, evaluate(spin_free, np.concatenate(spins)[None])[0], scale)

    def minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        """Distinct low determinants, ascending. With a spin-free Hamiltonian, their |S_z| may be below the system's."""
        integrals, scale = self._integrals, self._scale
        if integrals.spin_free:
            return self._mirror_all(self._search.minima(self._mirror(*electrons)))
        starts = [self.reference.orbitals]
        if self._space.shared_basis:  # otherwise nothing says which beta orbital an alpha one is
            minima = self._mirror_all(self._search.minima(self._mirror(*electrons)))[:3]
            starts += [np.concatenate([alpha, beta @ self._beta_to_alpha.T]) for _, alpha, beta in minima]
        minima = distinct([self.reference, *descend(integrals, scale, np.array(starts), 1e-8, push=0.1)], scale)
        return distinct(minima + reoccupy(integrals, scale, minima[0]), scale)

    @property
    def has_wide_gap(self) -> bool:
        return self._integrals.spin_free and self._search.has_wide_gap

    def open_shells(self, electrons: tuple[int, int], unpaired: int) -> list[Determinant]:
        return self._mirror_all(self._search.open_shells(self._mirror(*electrons), unpaired))

    def low_occupations(self, electrons: tuple[int, int]) -> list[Determinant]:
        """The lowest minima, and the cheapest moves of one electron out of the first two."""
        integrals, minima = replace(self._integrals, electrons=electrons), self.minima(electrons)[:_MINIMA]
        return minima + [moved for base in minima[:2] for moved in other_occupations(integrals, base)[:_MOVES]]

    def higher_spins(self, electrons: tuple[int, int]) -> list[tuple[Array, Array]]:
        """Low determinants of a higher S_z, lowered to these `electrons`: orbitals (N, electrons, M), and signs."""
        if not self._integrals.spin_free:
            return []
        counts, sums = self._mirror(*electrons), []
        for model in self._search.high_spins(counts):
            orbitals, signs = model.lower(counts[1])
            sums.append((np.concatenate(self._mirror(*np.split(orbitals, counts[:1], axis=1)), axis=1), signs))
        return sums

    def favoured_electrons(self) -> tuple[int, int]:
        return self._mirror(*self._search.favoured_electrons())

    def _mirror(self, alpha: T, beta: T) -> tuple[T, T]:
        return (beta, alpha) if self._mirrored else (alpha, beta)

    def _mirror_all(self, determinants: list[Determinant]) -> list[Determinant]:
        return [Determinant(energy, *self._mirror(alpha, beta)) for energy, alpha, beta in determinants]
