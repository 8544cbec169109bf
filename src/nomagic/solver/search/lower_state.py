"""The search for a lower state.

Growth never leaves the symmetry of its start, and seldom its basin. So rivals are started in every sector, from the
lowest single components found there and from any sums that the system suggests. In the sector of the state in hand
they are held orthogonal to it, which needs no symmetry to be known. Each doubles in size for as long as its own
estimate could still end below that state's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.growth import PENALTY, Growth
from nomagic.solver.optimise.pursuit import draw_starts, energy_objective, search
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run
from nomagic.solver.search.competing_start import LEAST_TO_EXTRAPOLATE, CompetingStart, Sector
from nomagic.solver.search.deflation import Held, lifted
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import NO_WEIGHT, Subspace, unlike

_CAUTION = 2.0  # a rival drops out if it cannot matter even with its estimate lower by so many uncertainties
_NEAR = 3.0  # uncertainties within which two estimates are a tie
_ALIKE, _SAME = 0.5, 0.8  # the squared overlaps from which two starts, and two rivals, count as one
_RANDOM_SUM, _RANDOM_STEPS = 6, 30
_CROWD, _CROWD_ROOTS = 24, 5  # the components and the roots of a search among close levels
# It is made in so many sectors, whose rivals lie within these shares of the energy scale, if all the images of a
# component have no more than so many numbers.
_MOST_CROWDS, _NEAR_IF_KNOWN, _NEAR_IF_BLIND, _CHEAP_IMAGES = 4, 0.02, 0.25, 2000
_MOST_PARTS = 3  # of a sector, that get a rival


class Tie(NamedTuple):
    sector: str
    #: Its estimate less that of the state in hand, and the uncertainty of that.
    gap: float
    error: float


@dataclass(frozen=True)
class SearchOutcome:
    #: For each root, how far below its estimate the rivals leave room for the exact energy.
    room: list[float]
    ties: tuple[Tie, ...]
    starts: int
    #: A sector and components to go on from, if the state in hand cannot stand.
    onward: tuple[Sector, Array] | None


class LowerStateSearch:
    """To states of `size` components. A rival may have up to `most`, and has the held states raised by `lift`.

    It `is_blind` if the system knows nothing of where low states lie.
    """

    def __init__(self, size: int, most: int, lift: float, is_blind: bool, settings: Settings, monitor: Monitor) -> None:
        self._size, self._most, self._lift, self._is_blind, self._starts = size, most, lift, is_blind, 0
        self._roots, self._target, self._monitor = (
            settings.roots,
            settings.target_error,
            replace(monitor, improved=None),
        )
        self._settings = Settings(most, seed=settings.seed, extrapolate=True)

    def verdict(self, sectors: Sequence[Sector], singles: Array, sums: Sequence[tuple[Array, Array]]) -> SearchOutcome:
        """`singles` are components to start from, and `sums` are components with their coefficients."""
        whole = [sector for sector in sectors if not sector.part]
        homes = [max(whole, key=lambda sector: _norm(sector.ansatz, *each)) for each in sums]
        competing_starts: list[CompetingStart] = []
        for sector in whole:
            own = [components for (components, _), home in zip(sums, homes, strict=True) if home is sector]
            competing_starts += self._entered(sector, singles, own)
            competing_starts += self._in_parts(
                [part for part in sectors if part.part and part.name == sector.name], singles
            )
        if (chosen := self._first_lower(competing_starts)) is None:
            for sector in self._crowded(whole, competing_starts, singles.shape[1]):
                competing_starts += self._from_a_crowd(sector, competing_starts, singles)
            chosen = self._first_lower(competing_starts) or self._worth_a_try(competing_starts)
        room = [
            max([0.0, *(rival.room for rival in competing_starts if rival.sector.root == root)])
            for root in range(self._roots)
        ]
        onward = None if chosen is None else (chosen.sector, self._onward(chosen))
        return SearchOutcome(room, _ties(competing_starts), self._starts, onward)

    def _entered(self, sector: Sector, singles: Array, sums: Sequence[Array]) -> Iterator[CompetingStart]:
        ansatz = self._raised(sector)
        penalty, is_cheap = PENALTY * ansatz.energy_scale, ansatz.has_cheap_pairs
        is_cheap &= not self._is_blind or ansatz.kets_per_component * singles.shape[1] <= _CHEAP_IMAGES
        count, steps, most = (16, 30, 3) if is_cheap else (2, 12, 2)
        run, objective = self._run(ansatz, sector), energy_objective(ansatz, sector.goal.energy, penalty)
        run.report(run.stage, self._size, sector.goal.energy)
        known = singles[np.argsort(objective(singles)[0], kind="stable")[:count]]
        if not (is_cheap or self._is_blind or sums) and self._is_far(sector, run, run.spanned_by(known[:1], penalty)):
            self._starts += len(known)
            return
        starts = np.concatenate([known, draw_starts(run, singles, np.ones(len(singles)), count)])
        ends = search(run, objective, starts, steps, 1e-4)[0]
        minima = [ends[[row]] for row in unlike(ansatz.among(ends).overlap, _ALIKE)[:most]]
        self._starts += len(starts) + len(sums)
        yield from (competing_starts := list(self._rivals(ansatz, sector, minima)))
        yield from self._rivals(ansatz, sector, sums)
        if self._is_blind and minima:
            # An eigenstate that is one component draws in all that is small, so it stays raised.
            if traps := [rival.state.components for rival in competing_starts if rival.is_eigenstate]:
                ansatz = self._without(np.concatenate(traps), ansatz, sector)
            self._starts += 1
            yield from self._rivals(ansatz, sector, [self._avoiding(np.concatenate(minima), ansatz, sector)])

    def _rivals(self, ansatz: Assembly, sector: Sector, starts: Sequence[Array]) -> Iterator[CompetingStart]:
        for components in starts:
            run = self._run(ansatz, sector)
            if len((state := run.spanned_by(components[: self._most], PENALTY * ansatz.energy_scale)).energies):
                yield CompetingStart(sector, run, state, self._lift)

    def _without(self, components: Array, ansatz: Assembly, sector: Sector) -> Assembly:
        levels, columns = Subspace.of(components, sector.ansatz.among(components), 0.0, 1).spectrum
        return lifted(ansatz, Held(sector.ansatz, components, columns, levels), 2 * self._lift)

    def _in_parts(self, parts: Sequence[Sector], singles: Array) -> list[CompetingStart]:
        """Left to themselves, small states all fall into the part that is easiest, which need not be the lowest."""
        entrants = []
        for part in parts:
            run = self._run(self._raised(part), part)
            penalty, starts = PENALTY * run.ansatz.energy_scale, draw_starts(run, singles, np.ones(len(singles)), 8)
            if part.ansatz.own_elements(starts).overlap.max() > NO_WEIGHT**2:
                best = search(run, energy_objective(run.ansatz, part.goal.energy, penalty), starts, 20, 1e-3)[0][:1]
                entrants.append((part, run, run.spanned_by(best, penalty)))
                self._starts += len(starts)
        entrants = sorted((own for own in entrants if len(own[2].energies)), key=lambda own: own[2].value)
        return [CompetingStart(*entrant, self._lift) for entrant in entrants[:_MOST_PARTS]]

    def _crowded(
        self, sectors: Sequence[Sector], competing_starts: Sequence[CompetingStart], length: int
    ) -> list[Sector]:
        """Those with the nearest rivals, if a larger search is cheap. A degenerate partner says nothing of others."""
        ansatz = sectors[0].ansatz
        if not ansatz.has_cheap_pairs or ansatz.kets_per_component * length > _CHEAP_IMAGES or self._most < _CROWD:
            return []
        window = (_NEAR_IF_BLIND if self._is_blind else _NEAR_IF_KNOWN) * ansatz.energy_scale
        near = (
            one for one in sorted(competing_starts, key=lambda one: one.gap) if _NEAR * one.margin < one.gap < window
        )
        names = list(dict.fromkeys(one.sector.name for one in near))[:_MOST_CROWDS]
        return [sector for sector in sectors if sector.name in names]

    def _from_a_crowd(
        self, sector: Sector, competing_starts: Sequence[CompetingStart], singles: Array
    ) -> Iterator[CompetingStart]:
        """Where levels lie close, the simplest states are found first, and they hide the others.

        So several roots are sought together, in shared components: the simple states can then fill only some of them.
        """
        near = sorted((one for one in competing_starts if one.sector.name == sector.name), key=lambda one: one.gap)
        ansatz = self._raised(sector)
        run = self._run(ansatz, sector)
        run.settings = replace(run.settings, roots=_CROWD_ROOTS)
        moved = draw_starts(run, singles, np.ones(len(singles)), _CROWD)[_CROWD // 2 :]
        state = run.spanned_by(
            np.concatenate([*(one.state.components[:1] for one in near[:4]), moved]), PENALTY * ansatz.energy_scale
        )
        state = relax(run, Growth(run).to_size(relax(run, state, _RANDOM_STEPS), _CROWD), _RANDOM_STEPS)
        self._starts += 1
        run = self._run(ansatz, sector)
        yield from self._rivals(
            ansatz, sector, [relax(run, run.spanned_by(state.components, state.penalty), _RANDOM_STEPS // 2).components]
        )

    def _raised(self, sector: Sector) -> Assembly:
        return sector.ansatz if sector.held is None else lifted(sector.ansatz, sector.held, self._lift)

    def _is_far(self, sector: Sector, run: Run, unrelaxed: Subspace) -> bool:
        """Whether a sector's best start lies so high that it is not worth a descent."""
        if not len(unrelaxed.energies):
            return False
        rival = CompetingStart(sector, run, unrelaxed, self._lift)
        return rival.lowering(2 * _CAUTION) <= rival.margin

    def _avoiding(self, minima: Array, ansatz: Assembly, sector: Sector) -> Array:
        """Random components, relaxed together while the `minima` are raised.

        The lowest single component can be an eigenstate, or nearly, while the lowest state takes several.
        """
        run, avoiding = (self._run(own, sector) for own in (ansatz, self._without(minima, ansatz, sector)))
        count, penalty = min(_RANDOM_SUM, self._most), PENALTY * run.ansatz.energy_scale
        state = avoiding.spanned_by(draw_starts(run, minima, np.ones(len(minima)), 2 * count)[count:], penalty)
        state = relax(avoiding, state, _RANDOM_STEPS)
        return relax(run, run.spanned_by(state.components, penalty), _RANDOM_STEPS // 3).components

    def _run(self, ansatz: Assembly, sector: Sector) -> Run:
        self._settings = replace(self._settings, seed=self._settings.seed + 1)
        run = Run(ansatz, self._settings, self._monitor, ())
        run.stage = f"search {sector.name}".strip()
        return run

    def _first_lower(self, competing_starts: list[CompetingStart]) -> CompetingStart | None:
        """Grow the most promising, until one is lower or none is left open. One that meets another is removed."""
        while waiting := [rival for rival in competing_starts if self._is_lower(rival) or self._is_open(rival)]:
            rival = min(waiting, key=lambda one: one.gap)
            if self._is_lower(rival):
                return rival
            ahead = (
                one for one in competing_starts if one.sector is rival.sector and one.level.energy < rival.level.energy
            )
            if any(rival.likeness(other) > _SAME for other in ahead):
                competing_starts.remove(rival)
            else:
                rival.grow(min(2 * len(rival), self._most))
        return None

    def _is_lower(self, rival: CompetingStart) -> bool:
        """Whether it has refuted the goal's estimate, or has shown the state in hand to be a mixture."""
        if rival.joint_energy < rival.sector.goal.estimate - rival.margin:
            return True
        if len(rival) >= LEAST_TO_EXTRAPOLATE and rival.gap + _CAUTION * rival.level.error < -rival.margin:
            return True
        return self._target is not None and len(rival) >= self._size and rival.mixing > self._target / 2

    def _is_open(self, rival: CompetingStart) -> bool:
        if rival.exhausted or len(rival) >= self._most or rival.lowering(_CAUTION) <= rival.margin:
            return False
        return self._target is None or len(rival) < self._size or rival.lowering(1) > self._target

    def _worth_a_try(self, competing_starts: Sequence[CompetingStart]) -> CompetingStart | None:
        """One that seems lower but could grow no further, or one whose nearness keeps the target out of reach."""
        stopped = (one for one in competing_starts if one.exhausted or len(one) >= self._most)
        lower = [one for one in stopped if one.lowering(0) > one.margin]
        crowding = [one for one in competing_starts if self._target is not None and one.crowding > self._target]
        return min(lower or crowding, key=lambda one: one.gap, default=None)

    def _onward(self, rival: CompetingStart) -> Array:
        """The states in hand stay with it, unless there is only one and it is clearly beaten."""
        held, beaten = rival.sector.held, -rival.gap > max(rival.margin, 10 * rival.mixing)
        if held is None or (beaten and self._roots == 1):
            return rival.state.components
        return np.concatenate([held.components, rival.state.components])


def _norm(ansatz: Assembly, components: Array, coefficients: Array) -> float:
    return float(np.vdot(coefficients, ansatz.among(components).overlap @ coefficients).real)


def _ties(competing_starts: Sequence[CompetingStart]) -> tuple[Tie, ...]:
    """The nearest of each sector, if it cannot be told from the goal or has widened the goal's uncertainty."""
    ties: dict[str, Tie] = {}
    for rival in sorted(competing_starts, key=lambda one: one.gap):
        if rival.room > rival.margin or rival.gap < _NEAR * rival.margin:
            error = float(np.hypot(rival.level.error, rival.sector.goal.error))
            ties.setdefault(rival.sector.name, Tie(rival.sector.name, rival.gap, error))
    return tuple(ties.values())
