"""The search for starting determinants, for integrals and spin counts of any kind."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import (
    Determinant,
    by_energy,
    descend,
    evaluate,
    hole_potentials,
    other_occupations,
    semicanonical,
)
from nomagic.ansatz.determinants.starts.search import Search, distinct, reoccupy
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace

T = TypeVar("T")
_MINIMA, _MOVES = 6, 16
_HOLES, _TARGETS = 8, 12  # of each spin, for a first electron
_PARENTS, _SECOND_HOLES, _SECOND_TARGETS = 8, 4, 4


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


def excitations(integrals: Integrals, base: Determinant, states: int) -> tuple[list[Determinant], list[Determinant]]:
    """The singles and the doubles of `base`, each in rising order, and enough for so many of the lowest `states`."""
    is_closed = len(base.alpha) == len(base.beta) and base.contamination < 1e-3 and integrals.spin_free
    spins = (0,) if is_closed else (0, 1)
    singles = sorted(_singles(integrals, base, spins, _HOLES + states // 4, _TARGETS + states), key=by_energy)
    doubles = [
        double
        for single in singles[: _PARENTS + states // 2]
        for double in _singles(integrals, single, (0, 1), _SECOND_HOLES, _SECOND_TARGETS)
        if _excitation_rank(double, base) > 1.5
    ]
    return singles, sorted(doubles, key=by_energy)


def _singles(
    integrals: Integrals, base: Determinant, spins: tuple[int, ...], holes: int, targets: int
) -> Iterator[Determinant]:
    """Into improved virtual orbitals, which feel the hole. In a diffuse basis, canonical ones are far from those."""
    fock, _ = integrals.fock(base.orbitals)
    for spin in spins:
        low, filled, high, empty = semicanonical(base[1:][spin], fock[spin])
        sources = np.arange(len(low))[-holes:]
        if not len(sources) or not len(high):
            continue
        virtual_fock = np.diag(high) - empty @ hole_potentials(integrals, filled[sources], spin) @ empty.T
        for source, levels, mixing in zip(sources, *np.linalg.eigh(virtual_fock), strict=True):
            for level, orbital in zip(levels[:targets], mixing.T @ empty, strict=False):
                yield base.excite(spin, filled, source, orbital, level - low[source])


def _excitation_rank(determinant: Determinant, base: Determinant) -> float:
    """How many electrons have left the base's orbitals."""
    kept = np.square(determinant.alpha @ base.alpha.T).sum() + np.square(determinant.beta @ base.beta.T).sum()
    return sum(base.electrons) - float(kept)
