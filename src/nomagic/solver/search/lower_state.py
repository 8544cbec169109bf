"""The search for a lower state.

Growth never leaves the symmetry of its start, and seldom its basin. So competitors are started in every sector, from
the lowest single components found there and from any sums that the system suggests. In the sector of the current state
they are held orthogonal to it, which needs no symmetry to be known. Each doubles in size for as long as its estimate
could still end below that state's.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.growth import Growth
from nomagic.solver.optimise.pursuit import draw_starts, energy_objective, minimise
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run
from nomagic.solver.search.competing_start import LEAST_TO_EXTRAPOLATE, CompetingStart, Sector
from nomagic.solver.search.deflation import KnownStates, deflate
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import NO_WEIGHT, Subspace, select_distinct

_CAUTION = 2.0  # a competitor drops out if it cannot matter even with its estimate lower by so many uncertainties
_NEAR = 3.0  # uncertainties within which two estimates are a tie
_ALIKE, _SAME = 0.5, 0.8  # the squared overlaps from which two starts, and two competitors, count as one
_RANDOM_SUM, _RANDOM_STEPS = 6, 30
_RESTART_SIZE, _RESTART_ROOTS = 24, 5  # the components and the roots of a restart among close levels
# It is made in so many sectors, whose competitors lie within these shares of the energy scale, if all the images of a
# component have no more than so many numbers.
_MOST_RESTARTS, _NEAR_IF_KNOWN, _NEAR_IF_BLIND, _CHEAP_IMAGES = 4, 0.02, 0.25, 2000
_MOST_PARTS = 3  # of a sector, that get a competitor
_gap = attrgetter("gap")


class Tie(NamedTuple):
    sector: str
    #: Its estimate less that of the current state, and the uncertainty of that.
    gap: float
    error: float


class SearchOutcome(NamedTuple):
    #: For each root, how far below its estimate the competitors leave room for the exact energy.
    least_errors: list[float]
    ties: tuple[Tie, ...]
    starts: int
    #: A sector and components to go on from, if the current state cannot stand.
    better_start: tuple[Sector, Array] | None


class LowerStateSearch:
    """One search below states of `size` components. A competitor may have up to `most`.

    The known states are raised by `level_shift`. It `is_blind` if the system knows nothing of where low states lie.
    """

    def __init__(
        self, size: int, most: int, level_shift: float, is_blind: bool, settings: Settings, monitor: Monitor
    ) -> None:
        self._size, self._most, self._level_shift, self._is_blind = size, most, level_shift, is_blind
        self._roots, self._target, self._starts = settings.roots, settings.target_error, 0
        self._settings = Settings(most, seed=settings.seed, extrapolate=True)
        self._monitor = replace(monitor, improved=None)
        self._competitors: list[CompetingStart] = []

    def run(self, sectors: Sequence[Sector], singles: Array, sums: Sequence[tuple[Array, Array]]) -> SearchOutcome:
        """`singles` (K, P) are components to start from, and `sums` are components with their coefficients."""
        whole = [sector for sector in sectors if not sector.part]
        homes = [max(whole, key=lambda sector: _norm(sector.ansatz, *each)) for each in sums]
        for sector in whole:
            within = [components for (components, _), home in zip(sums, homes, strict=True) if home is sector]
            self._start_in_sector(sector, singles, within)
            self._start_in_parts([part for part in sectors if part.part and part.name == sector.name], singles)
        if (best := self._grow_until_lower()) is None:
            for sector in self._find_dense_sectors(whole, singles.shape[1]):
                self._restart_with_roots(sector, singles)
            best = self._grow_until_lower() or self._find_unsettled()
        errors = [0.0] * self._roots
        for competitor in self._competitors:
            errors[competitor.sector.root] = max(errors[competitor.sector.root], competitor.least_error)
        better_start = None if best is None else (best.sector, self._build_start(best))
        return SearchOutcome(errors, self._find_ties(), self._starts, better_start)

    def _start_in_sector(self, sector: Sector, singles: Array, sums: Sequence[Array]) -> None:
        ansatz = self._deflate(sector)
        penalty, is_cheap = ansatz.penalty, ansatz.has_cheap_pairs
        is_cheap &= not self._is_blind or ansatz.kets_per_component * singles.shape[1] <= _CHEAP_IMAGES
        count, steps, most = (16, 30, 3) if is_cheap else (2, 12, 2)
        run, objective = self._new_run(ansatz, sector), energy_objective(ansatz, sector.current.energy, penalty)
        run.report(run.stage, self._size, sector.current.energy)
        lowest = singles[np.argsort(objective(singles)[0], kind="stable")[:count]]
        if not (is_cheap or self._is_blind or sums) and self._is_far(sector, run, run.spanned_by(lowest[:1], penalty)):
            self._starts += len(lowest)
            return
        starts = np.concatenate([lowest, draw_starts(run, singles, np.ones(len(singles)), count)])
        ends = minimise(run, objective, starts, steps, 1e-4)[0]
        minima = [ends[[row]] for row in select_distinct(ansatz.among(ends).overlap, _ALIKE)[:most]]
        self._starts += len(starts) + len(sums)
        from_minima = self._add(ansatz, sector, minima)
        self._add(ansatz, sector, sums)
        if self._is_blind and minima:
            # An eigenstate that is one component draws in all that is small, so it stays raised.
            if traps := [competitor.state.components for competitor in from_minima if competitor.is_eigenstate]:
                ansatz = self._deflate_span(np.concatenate(traps), ansatz, sector)
            self._starts += 1
            self._add(ansatz, sector, [self._draw_sum(np.concatenate(minima), ansatz, sector)])

    def _add(self, ansatz: Assembly, sector: Sector, starts: Sequence[Array]) -> list[CompetingStart]:
        """Each start that has weight in the sector becomes a competitor. Returns the new ones."""
        count = len(self._competitors)
        for components in starts:
            run = self._new_run(ansatz, sector)
            if len((state := run.spanned_by(components[: self._most], ansatz.penalty)).energies):
                self._competitors.append(CompetingStart(sector, run, state, self._level_shift))
        return self._competitors[count:]

    def _start_in_parts(self, parts: Sequence[Sector], singles: Array) -> None:
        """Left to themselves, small states all fall into the part that is easiest, which need not be the lowest."""
        trials = []
        for part in parts:
            run = self._new_run(self._deflate(part), part)
            penalty, starts = run.ansatz.penalty, draw_starts(run, singles, np.ones(len(singles)), 8)
            if part.ansatz.diagonal_elements(starts).overlap.max() > NO_WEIGHT**2:
                best = minimise(run, energy_objective(run.ansatz, part.current.energy, penalty), starts, 20, 1e-3)[0]
                trials.append((part, run, run.spanned_by(best[:1], penalty)))
                self._starts += len(starts)
        trials = sorted((trial for trial in trials if len(trial[2].energies)), key=lambda trial: trial[2].value)
        self._competitors += [CompetingStart(*trial, self._level_shift) for trial in trials[:_MOST_PARTS]]

    def _find_dense_sectors(self, sectors: Sequence[Sector], length: int) -> list[Sector]:
        """Those with the nearest competitors, if a restart is cheap. A degenerate partner says nothing of others."""
        ansatz = sectors[0].ansatz
        is_cheap = ansatz.has_cheap_pairs and ansatz.kets_per_component * length <= _CHEAP_IMAGES
        if not is_cheap or self._most < _RESTART_SIZE:
            return []
        window = (_NEAR_IF_BLIND if self._is_blind else _NEAR_IF_KNOWN) * ansatz.energy_scale
        near = (each for each in sorted(self._competitors, key=_gap) if _NEAR * each.margin < each.gap < window)
        names = list(dict.fromkeys(competitor.sector.name for competitor in near))[:_MOST_RESTARTS]
        return [sector for sector in sectors if sector.name in names]

    def _restart_with_roots(self, sector: Sector, singles: Array) -> None:
        """Where levels lie close, the simplest states are found first, and they hide the others.

        So several roots are sought together, in shared components: the simple states can then fill only some of them.
        """
        near = sorted((each for each in self._competitors if each.sector.name == sector.name), key=_gap)[:4]
        ansatz = self._deflate(sector)
        run = self._new_run(ansatz, sector)
        run.settings = replace(run.settings, roots=_RESTART_ROOTS)
        moved = draw_starts(run, singles, np.ones(len(singles)), _RESTART_SIZE)[_RESTART_SIZE // 2 :]
        state = run.spanned_by(np.concatenate([*(each.state.components[:1] for each in near), moved]), ansatz.penalty)
        state = relax(run, Growth(run).to_size(relax(run, state, _RANDOM_STEPS), _RESTART_SIZE), _RANDOM_STEPS)
        self._starts += 1
        run = self._new_run(ansatz, sector)
        state = relax(run, run.spanned_by(state.components, state.penalty), _RANDOM_STEPS // 2)
        self._add(ansatz, sector, [state.components])

    def _deflate(self, sector: Sector) -> Assembly:
        return sector.ansatz if sector.known is None else deflate(sector.ansatz, sector.known, self._level_shift)

    def _deflate_span(self, components: Array, ansatz: Assembly, sector: Sector) -> Assembly:
        levels, columns = Subspace.build(sector.ansatz, components, 0.0).spectrum
        return deflate(ansatz, KnownStates(sector.ansatz, components, columns, levels), 2 * self._level_shift)

    def _is_far(self, sector: Sector, run: Run, unrelaxed: Subspace) -> bool:
        """Whether a sector's best start lies so high that it is not worth a descent."""
        if not len(unrelaxed.energies):
            return False
        competitor = CompetingStart(sector, run, unrelaxed, self._level_shift)
        return competitor.lowering(2 * _CAUTION) <= competitor.margin

    def _draw_sum(self, minima: Array, ansatz: Assembly, sector: Sector) -> Array:
        """Random components, relaxed together while the `minima` are raised.

        The lowest single component can be an eigenstate, or nearly, while the lowest state takes several.
        """
        run, avoiding = (self._new_run(each, sector) for each in (ansatz, self._deflate_span(minima, ansatz, sector)))
        count = min(_RANDOM_SUM, self._most)
        state = avoiding.spanned_by(draw_starts(run, minima, np.ones(len(minima)), 2 * count)[count:], ansatz.penalty)
        state = relax(avoiding, state, _RANDOM_STEPS)
        return relax(run, run.spanned_by(state.components, ansatz.penalty), _RANDOM_STEPS // 3).components

    def _new_run(self, ansatz: Assembly, sector: Sector) -> Run:
        self._settings = replace(self._settings, seed=self._settings.seed + 1)
        run = Run(ansatz, self._settings, self._monitor, ())
        run.stage = f"search {sector.name}".strip()
        return run

    def _grow_until_lower(self) -> CompetingStart | None:
        """Grow the most promising, until one is lower or none is left open. One that meets another is removed."""
        while waiting := [each for each in self._competitors if self._is_lower(each) or self._is_open(each)]:
            best = min(waiting, key=_gap)
            if self._is_lower(best):
                return best
            neighbours = (other for other in self._competitors if other.sector is best.sector)
            if any(other.level.energy < best.level.energy and best.fidelity(other) > _SAME for other in neighbours):
                self._competitors.remove(best)
            else:
                best.grow(min(2 * len(best), self._most))
        return None

    def _is_lower(self, competitor: CompetingStart) -> bool:
        """Whether it has refuted the current estimate, or has shown the current state to be a mixture."""
        margin, size = competitor.margin, len(competitor)
        if competitor.joint_energy < competitor.sector.current.estimate - margin:
            return True
        if size >= LEAST_TO_EXTRAPOLATE and competitor.gap + _CAUTION * competitor.level.error < -margin:
            return True
        return self._target is not None and size >= self._size and competitor.mixing > self._target / 2

    def _is_open(self, competitor: CompetingStart) -> bool:
        if competitor.exhausted or len(competitor) >= self._most or competitor.lowering(_CAUTION) <= competitor.margin:
            return False
        return self._target is None or len(competitor) < self._size or competitor.lowering(1) > self._target

    def _find_unsettled(self) -> CompetingStart | None:
        """One that seems lower but could grow no further, or one whose nearness keeps the target out of reach."""
        stopped = (each for each in self._competitors if each.exhausted or len(each) >= self._most)
        lower = [each for each in stopped if each.lowering(0) > each.margin]
        near = [each for each in self._competitors if self._target and each.near_degeneracy_error > self._target]
        return min(lower or near, key=_gap, default=None)

    def _build_start(self, winner: CompetingStart) -> Array:
        """The current states stay with it, unless there is only one and it is clearly beaten."""
        known, beaten = winner.sector.known, -winner.gap > max(winner.margin, 10 * winner.mixing)
        if known is None or (beaten and self._roots == 1):
            return winner.state.components
        return np.concatenate([known.components, winner.state.components])

    def _find_ties(self) -> tuple[Tie, ...]:
        """The nearest of each sector, if it cannot be told from the current state or has widened its uncertainty."""
        ties: dict[str, Tie] = {}
        for competitor in sorted(self._competitors, key=_gap):
            if competitor.least_error > competitor.margin or competitor.gap < _NEAR * competitor.margin:
                error = float(np.hypot(competitor.level.error, competitor.sector.current.error))
                ties.setdefault(competitor.sector.name, Tie(competitor.sector.name, competitor.gap, error))
        return tuple(ties.values())


def _norm(ansatz: Assembly, components: Array, coefficients: Array) -> float:
    return float(np.vdot(coefficients, ansatz.among(components).overlap @ coefficients).real)
