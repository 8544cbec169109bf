"""The search for the lowest determinants, from integrals alone.

Growth refines the basin of its first determinant and seldom leaves it. A mean field that breaks spin symmetry is hard
to find by descent, but a high-spin one is easy. So electrons are turned over, more and more of them. At each count
the unpaired ones are localised, and some are turned back where their couplings favour it. Nothing here is random: the
result does not depend on the run's seed.

Energies are in units of the system's energy scale.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.magnetic import Magnet
from nomagic.ansatz.determinants.starts.mean_field import (
    Determinant,
    descend,
    evaluated,
    other_occupations,
    semicanonical,
)
from nomagic.arrays import Array

_WIDE_GAP, _WALL = 0.15, 0.6  # costs of turning one more electron over: the climb ends after two, or one
_STRIDE = 24  # beyond this many unpaired electrons, several are turned over at once
_ROUGH, _FINE = 2e-5, 1e-8  # tolerances of a descent
_SAME = 1e-4  # energies that are this close count as one minimum
_PUSH = 0.1
# Correlation favours low spins, so a high one is lowest only if its determinant is nearly so.
_HIGH_SPIN_WINDOW, _OCCUPATIONS = 0.04, 4
_ORDERS = 3  # tried for each high-spin determinant
_MOVES, _DEAREST_MOVE = 6, 0.5  # of one electron. The cost is with fixed orbitals, and far above the relaxed one.


class Search:
    """`reference` must have no more beta than alpha electrons, and both spins must share their basis."""

    def __init__(self, integrals: Integrals, reference: Determinant, scale: float) -> None:
        self._integrals, self._reference, self._scale = integrals, reference, scale
        self._magnets: list[Magnet] = []
        self._aligned: list[Magnet] = []  # made from minima, where the others were climbed to
        self._found: dict[tuple[int, int], list[Determinant]] = {}
        #: Whether `minima` has found the reference to be a stable closed shell, far below any triplet.
        self.has_wide_gap = False

    def minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        """Distinct minima, ascending, whose S_z may be below the reference's."""
        if electrons not in self._found:
            self._found[electrons] = self._minima(electrons)
        return self._found[electrons]

    def open_shells(self, electrons: tuple[int, int], unpaired: int) -> list[Determinant]:
        """The best order of each high-spin determinant with at least that many unpaired electrons, unrelaxed.

        They hold every spin up to half that number, which a minimum need not.
        """
        self.minima(electrons)
        magnets = [magnet for magnet in self._magnets + self._aligned if len(magnet.sites) >= unpaired]
        magnets = magnets or list(islice((magnet for magnet in self._climb() if len(magnet.sites) >= unpaired), 1))
        if not magnets:  # every orbital is full
            return []
        orbitals = [magnet.ordered(magnet.orders(self._turned(magnet, electrons))[0][1]) for magnet in magnets]
        integrals = replace(self._integrals, electrons=electrons)
        return evaluated(integrals, np.array(orbitals))

    def high_spins(self, electrons: tuple[int, int]) -> list[Magnet]:
        """Those with more unpaired electrons than `electrons` must have, in each occupation that may lie lowest."""
        limit, found = self.minima(electrons)[0].energy + _HIGH_SPIN_WINDOW * self._scale, []
        for beta in range(electrons[1]):
            met = [one.high_spin for one in self._magnets + self._aligned if len(one.high_spin.beta) == beta]
            if met and (met := distinct(met, self._scale))[0].energy < limit:
                integrals = replace(self._integrals, electrons=met[0].electrons)
                met = distinct(met + reoccupied(integrals, self._scale, met[0]), self._scale)
                found += [Magnet.of(integrals, one) for one in met[:_OCCUPATIONS] if one.energy < limit]
        return found

    def favoured_electrons(self) -> tuple[int, int]:
        """The spin counts, with at most the reference's S_z, at which the magnets that it meets are lowest."""
        alpha, beta = self._reference.electrons
        self.minima((alpha, beta))
        magnets = [magnet for magnet in self._magnets + self._aligned if len(magnet.sites) >= alpha - beta]
        return min(
            ((alpha - step, beta + step) for step in range((alpha - beta) // 2 + 1)),
            key=lambda counts: min(magnet.orders(self._turned(magnet, counts))[0][0] for magnet in magnets),
        )

    def _minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        integrals, scale, reference = replace(self._integrals, electrons=electrons), self._scale, self._reference
        found = []
        if electrons == reference.electrons:
            found = distinct([reference, *descend(integrals, scale, reference.orbitals[None], _ROUGH, _PUSH)], scale)
        previous, patience = reference, 2 if reference.spin_square > 0.1 or len(found) != 1 else 1
        for magnet in self._climb():
            best = found[0].energy if found else np.inf
            found = distinct(found + self._ordered(integrals, magnet, best), scale)
            rise = (magnet.high_spin.energy - previous.energy) / max(len(previous.beta) - len(magnet.high_spin.beta), 1)
            stuck = rise > _WIDE_GAP * scale and found[0].energy > best - _SAME * scale
            previous, patience = magnet.high_spin, 2 if not stuck else 0 if rise > _WALL * scale else patience - 1
            if not patience:
                if len(self._magnets) == 1:  # a stable closed shell with a wide gap
                    self.has_wide_gap = reference.spin_square < 0.1
                    return [reference]
                break
        # The climb is greedy. A good determinant knows better which electrons are unpaired, so go on from it.
        while True:
            best = found[0].energy
            found = distinct(found + reoccupied(integrals, scale, found[0]), scale)
            if magnet_within := self._magnet_within(found[0]):
                self._aligned.append(magnet_within)
                found = distinct(found + self._ordered(integrals, magnet_within, found[0].energy), scale)
            if found[0].energy > best - 10 * _SAME * scale:
                return [descend(integrals, scale, found[0].orbitals[None], _FINE)[0], *found[1:]]

    def _ordered(self, integrals: Integrals, magnet: Magnet, best: float) -> list[Determinant]:
        orders = magnet.orders(self._turned(magnet, integrals.electrons))[:_ORDERS]
        starts = [magnet.ordered(down) for energy, down in orders if energy < best + _DEAREST_MOVE * self._scale / 2]
        return descend(integrals, self._scale, np.array(starts), _ROUGH, _PUSH) if starts else []

    def _climb(self) -> Iterator[Magnet]:
        """High-spin determinants with ever more unpaired electrons, from the reference's on."""
        for index in count():
            if index == len(self._magnets):
                last = self._magnets[-1].high_spin if index else self._reference
                excess = len(last.alpha) - len(last.beta)
                room = min(len(last.beta), self._integrals.size - len(last.alpha))
                if not room and (index or not excess):
                    return
                steps = 0 if excess and not index else min(room, 1 + excess // _STRIDE)
                fock, _ = replace(self._integrals, electrons=last.electrons).fock(last.orbitals)
                empty, filled = semicanonical(last.alpha, fock[0])[3], semicanonical(last.beta, fock[1])[1]
                alpha, beta = np.concatenate([last.alpha, empty[:steps]]), filled[: len(filled) - steps]
                self._magnets.append(self._magnet(alpha, beta, last.energy + _WIDE_GAP * self._scale))
            yield self._magnets[index]

    def _magnet_within(self, determinant: Determinant) -> Magnet | None:
        """The determinant with all its spins aligned, if some are opposed."""
        by_overlap = np.linalg.svd(determinant.alpha @ determinant.beta.T)[2] @ determinant.beta
        paired, opposed = np.split(by_overlap, [(sum(determinant.electrons) - determinant.unpaired) // 2])
        return self._magnet(np.concatenate([determinant.alpha, opposed]), paired, -np.inf) if len(opposed) else None

    def _magnet(self, alpha: Array, beta: Array, worth_moves: float) -> Magnet:
        """From rough orbitals. Other occupations are tried if the energy is below `worth_moves`."""
        integrals = replace(self._integrals, electrons=(len(alpha), len(beta)))
        found = descend(integrals, self._scale, np.concatenate([alpha, beta])[None], _ROUGH, _PUSH)
        if found[0].energy < worth_moves:
            found += reoccupied(integrals, self._scale, found[0])
        return Magnet.of(integrals, distinct(found, self._scale)[0])

    @staticmethod
    def _turned(magnet: Magnet, electrons: tuple[int, int]) -> int:
        return electrons[1] - len(magnet.high_spin.beta)


def reoccupied(integrals: Integrals, scale: float, determinant: Determinant) -> list[Determinant]:
    """The minima reached by moving one electron, again and again while that leads lower. No descent finds these."""
    found: list[Determinant] = []
    while True:
        others = distinct(other_occupations(integrals, determinant), 30 * scale)
        starts = [other.orbitals for other in others if other.energy < determinant.energy + _DEAREST_MOVE * scale]
        if not starts:
            return found
        minima = descend(integrals, scale, np.array(starts[:_MOVES]), _ROUGH, _PUSH)
        found += minima
        if minima[0].energy > determinant.energy - 10 * _SAME * scale:
            return found
        determinant = minima[0]


def distinct(determinants: Iterable[Determinant], scale: float) -> list[Determinant]:
    """Ascending, with one of each energy."""
    kept: list[Determinant] = []
    for determinant in sorted(determinants, key=lambda candidate: candidate.energy):
        if not kept or determinant.energy > kept[-1].energy + _SAME * scale:
            kept.append(determinant)
    return kept
