"""The search for the lowest determinants, from integrals alone.

Growth refines the basin of its first determinant and seldom leaves it. A mean field that breaks spin symmetry is hard
to find by descent, but a high-spin one is easy. So spins are flipped, more and more of them. At each count
the unpaired electrons are localised, and some are flipped back where their couplings favour it. Nothing here is random:
the result does not depend on the run's seed.

Energies are in units of the system's energy scale.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.magnetic import IsingModel
from nomagic.ansatz.determinants.starts.mean_field import (
    Determinant,
    by_energy,
    descend,
    evaluate,
    other_occupations,
    semicanonical,
)
from nomagic.solver.budget import must_stop

_WIDE_GAP, _WALL = 0.15, 0.6  # costs of flipping one more spin: the climb ends after two, or one
_STRIDE = 24  # beyond this many unpaired electrons, several are flipped at once
_LOOSE, _TIGHT = 2e-5, 1e-8  # tolerances of a descent
_SAME = 1e-4  # energies that are this close count as one minimum
_PUSH = 0.1
_LONG_SEARCH = 4e4  # electrons × orbitals², from which it takes seconds. A shorter one is always finished.
# Correlation favours low spins, so a high one is lowest only if its determinant is nearly so.
_HIGH_SPIN_WINDOW, _OCCUPATIONS = 0.04, 4
_CONFIGURATIONS = 3  # tried for each high-spin determinant
_MOVES, _DEAREST_MOVE = 6, 0.5  # of one electron. The cost is with fixed orbitals, and far above the relaxed one.


class Search:
    """`reference` must have no more beta than alpha electrons, and both spins must share their basis."""

    def __init__(self, integrals: Integrals, reference: Determinant, scale: float) -> None:
        self._integrals, self._reference, self._scale = integrals, reference, scale
        self._climbed: list[IsingModel] = []
        self._aligned: list[IsingModel] = []  # made from minima, where the others were climbed to
        self._known_minima: dict[tuple[int, int], list[Determinant]] = {}
        self._cut_short: set[tuple[int, int]] = set()
        #: Whether `minima` has found the reference to be a stable closed shell, far below any triplet.
        self.has_wide_gap = False

    def minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        """Distinct minima, ascending, whose S_z may be below the reference's. If the job must end, those so far."""
        if electrons not in self._known_minima or (electrons in self._cut_short and not must_stop()):
            self._cut_short.discard(electrons)
            self._known_minima[electrons] = self._minima(electrons)
        return self._known_minima[electrons]

    def open_shells(self, electrons: tuple[int, int], unpaired: int) -> list[Determinant]:
        """The best configuration of each high-spin determinant with at least that many unpaired electrons, unrelaxed.

        They hold every spin up to half that number, which a minimum need not.
        """
        self.minima(electrons)
        models = [model for model in self._climbed + self._aligned if len(model.sites) >= unpaired]
        models = models or list(islice((model for model in self._climb() if len(model.sites) >= unpaired), 1))
        if not models:  # every orbital is full
            return []
        orbitals = [model.flip(model.configurations(electrons[1])[0][1]) for model in models]
        return evaluate(replace(self._integrals, electrons=electrons), np.array(orbitals))

    def high_spins(self, electrons: tuple[int, int]) -> list[IsingModel]:
        """Those with more unpaired electrons than `electrons` must have, in each occupation that may lie lowest."""
        limit, models = self.minima(electrons)[0].energy + _HIGH_SPIN_WINDOW * self._scale, []
        for beta in range(electrons[1]):
            met = [model.high_spin for model in self._climbed + self._aligned if len(model.high_spin.beta) == beta]
            if met and (met := distinct(met, self._scale))[0].energy < limit:
                integrals = replace(self._integrals, electrons=met[0].electrons)
                met = distinct(met + reoccupy(integrals, self._scale, met[0]), self._scale)
                models += [IsingModel.of(integrals, low) for low in met[:_OCCUPATIONS] if low.energy < limit]
        return models

    def favoured_electrons(self) -> tuple[int, int]:
        """The spin counts, with at most the reference's S_z, at which the Ising models that it meets are lowest."""
        alpha, beta = self._reference.electrons
        self.minima((alpha, beta))
        models = [model for model in self._climbed + self._aligned if len(model.sites) >= alpha - beta]
        return min(
            ((alpha - step, beta + step) for step in range((alpha - beta) // 2 + 1)),
            key=lambda counts: min(model.configurations(counts[1])[0][0] for model in models),
        )

    def _minima(self, electrons: tuple[int, int]) -> list[Determinant]:
        integrals, scale, reference = replace(self._integrals, electrons=electrons), self._scale, self._reference
        minima = []
        if electrons == reference.electrons:
            minima = distinct([reference, *descend(integrals, scale, reference.orbitals[None], _LOOSE, _PUSH)], scale)
        previous, patience = reference, 2 if reference.spin_square > 0.1 or len(minima) != 1 else 1
        for model in self._climb():
            if minima and self._must_stop(electrons):
                return minima
            best = minima[0].energy if minima else np.inf
            minima = distinct(minima + self._broken_symmetry(integrals, model, best), scale)
            rise = (model.high_spin.energy - previous.energy) / max(len(previous.beta) - len(model.high_spin.beta), 1)
            stuck = rise > _WIDE_GAP * scale and minima[0].energy > best - _SAME * scale
            previous, patience = model.high_spin, 2 if not stuck else 0 if rise > _WALL * scale else patience - 1
            if not patience:
                if len(self._climbed) == 1:  # a stable closed shell with a wide gap
                    self.has_wide_gap = reference.spin_square < 0.1
                    return [reference]
                break
        # The climb is greedy. A good determinant knows better which electrons are unpaired, so go on from it.
        while not self._must_stop(electrons):
            best = minima[0].energy
            minima = distinct(minima + reoccupy(integrals, scale, minima[0]), scale)
            if aligned := self._align(minima[0]):
                self._aligned.append(aligned)
                minima = distinct(minima + self._broken_symmetry(integrals, aligned, minima[0].energy), scale)
            if minima[0].energy > best - 10 * _SAME * scale:
                return [descend(integrals, scale, minima[0].orbitals[None], _TIGHT)[0], *minima[1:]]
        return minima

    def _must_stop(self, electrons: tuple[int, int]) -> bool:
        if sum(electrons) * self._integrals.size**2 > _LONG_SEARCH and must_stop():
            self._cut_short.add(electrons)
        return electrons in self._cut_short

    def _broken_symmetry(self, integrals: Integrals, model: IsingModel, best: float) -> list[Determinant]:
        limit = best + _DEAREST_MOVE * self._scale / 2
        configurations = model.configurations(integrals.electrons[1])[:_CONFIGURATIONS]
        starts = [model.flip(down) for energy, down in configurations if energy < limit]
        return descend(integrals, self._scale, np.array(starts), _LOOSE, _PUSH) if starts else []

    def _climb(self) -> Iterator[IsingModel]:
        """High-spin determinants with ever more unpaired electrons, from the reference's on."""
        for index in count():
            if index == len(self._climbed):
                last = self._climbed[-1].high_spin if index else self._reference
                two_sz = len(last.alpha) - len(last.beta)
                room = min(len(last.beta), self._integrals.size - len(last.alpha))
                if not room and (index or not two_sz):
                    return
                steps = 0 if two_sz and not index else min(room, 1 + two_sz // _STRIDE)
                fock, _ = replace(self._integrals, electrons=last.electrons).fock(last.orbitals)
                empty, filled = semicanonical(last.alpha, fock[0])[3], semicanonical(last.beta, fock[1])[1]
                alpha, beta = np.concatenate([last.alpha, empty[:steps]]), filled[: len(filled) - steps]
                self._climbed.append(self._relax_high_spin(alpha, beta, last.energy + _WIDE_GAP * self._scale))
            yield self._climbed[index]

    def _align(self, determinant: Determinant) -> IsingModel | None:
        """The determinant with all its spins aligned, if some are opposed."""
        by_overlap = np.linalg.svd(determinant.alpha @ determinant.beta.T)[2] @ determinant.beta
        paired, opposed = np.split(by_overlap, [(sum(determinant.electrons) - determinant.unpaired) // 2])
        alpha = np.concatenate([determinant.alpha, opposed])
        return self._relax_high_spin(alpha, paired, -np.inf) if len(opposed) else None

    def _relax_high_spin(self, alpha: Array, beta: Array, worth_moves: float) -> IsingModel:
        """From guessed orbitals. Other occupations are tried if the energy is below `worth_moves`."""
        integrals = replace(self._integrals, electrons=(len(alpha), len(beta)))
        minima = descend(integrals, self._scale, np.concatenate([alpha, beta])[None], _LOOSE, _PUSH)
        if minima[0].energy < worth_moves:
            minima += reoccupy(integrals, self._scale, minima[0])
        return IsingModel.of(integrals, distinct(minima, self._scale)[0])


def reoccupy(integrals: Integrals, scale: float, determinant: Determinant) -> list[Determinant]:
    """The minima reached by moving one electron, again and again while that leads lower. No descent finds these."""
    reached: list[Determinant] = []
    while True:
        singles = distinct(other_occupations(integrals, determinant), 30 * scale)
        starts = [single.orbitals for single in singles if single.energy < determinant.energy + _DEAREST_MOVE * scale]
        if not starts:
            return reached
        minima = descend(integrals, scale, np.array(starts[:_MOVES]), _LOOSE, _PUSH)
        reached += minima
        if minima[0].energy > determinant.energy - 10 * _SAME * scale:
            return reached
        determinant = minima[0]


def distinct(determinants: Iterable[Determinant], scale: float) -> list[Determinant]:
    """Ascending, with one of each energy."""
    kept: list[Determinant] = []
    for determinant in sorted(determinants, key=by_energy):
        if not kept or determinant.energy > kept[-1].energy + _SAME * scale:
            kept.append(determinant)
    return kept
