"""Which start, in which symmetry sector, leads lowest: small states grow side by side, and the hopeless drop out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError, warn
from nomagic.solver.assembly import Assembly
from nomagic.solver.effort import favours_growth, is_vast
from nomagic.solver.optimise.growth import Growth, find_best_single, prune
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped, StopReason
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace
from nomagic.solver.tasks import advance_each

_TIE = 0.25  # of what a trial may still gain
_CREDIT_IF_VAST = 0.5  # of the same
_SETTLING_STEPS = 15
# Starts in one sector are compared up to here. The arrangements of several centres' spins part only once the
# electrons that those share have been correlated, which takes more than four components.
_LAST_SIZE_WITHIN_A_SECTOR = 8
LEAST_NORM = 1e-9  # a start with a smaller norm after projection is only rounding error
# Of the time that is left, if a run is to end with an estimate. In a vast space, growth can always use the rest.
_SHARE, _SHARE_IF_VAST = 0.5, 0.1
_value = attrgetter("value")


class _Trial:
    """One start in one sector. Its `state` is there once it `is_ready`."""

    def __init__(self, sector: str, run: Run, start: Array) -> None:
        self.sector, self.run, self._start, self._growth = sector, run, start, Growth(run)
        self.was_tried = self.is_ready = False
        #: What it may still gain, judged by its last doubling.
        self.potential = np.inf

    @property
    def value(self) -> float:
        return self.state.value

    def may_catch_up(self, lowest: float, leader: "_Trial") -> bool:
        """Where growth is dear and a search will follow, a start of the leader's sector gets less credit."""
        is_dear = favours_growth(self.run.settings, self.run.ansatz) and self.sector == leader.sector
        return self.value - lowest <= self.potential * (_CREDIT_IF_VAST if is_dear else 1)

    def prepare(self, refine: bool) -> None:
        self.was_tried = True
        try:
            state = _prepare(self.run, self.run.ansatz.normalize(self._start), refine)
        except Stopped:
            self.state, self.is_ready = self.run.best, True
            raise
        if state is not None:
            self.state, self.is_ready = state, True

    def grow(self, size: int) -> None:
        before, self.state = self.state, self._growth.to_size(self.state, size)
        self.potential = 0.0 if self._growth.exhausted else max(before.value - self.value, 0.0)

    def borrow(self, components: Array) -> None:
        """Try another sector's, so that luck with local minima does not decide the selection."""
        state = self.run.spanned_by(components, self.state.penalty)
        if state.value < self.value + (_TIE * self.potential if len(components) > 1 else 0):
            state = relax(self.run, state, _SETTLING_STEPS)
            self.state = min(self.state, state, key=_value)


def select_sector(
    unprojected: Assembly, sectors: dict[str, Assembly], starts: Sequence[Array], settings: Settings, monitor: Monitor
) -> tuple[str, Solution]:
    """The winning sector and its state so far, whose `stop_reason` is `UNFINISHED` unless the selection was cut short.

    Each start is tried in each sector. Sizes double, and a trial drops out when it trails by more than it could still
    gain. Of sectors too close to call at the end, the first wins: the totally symmetric before the others, and even
    before odd.
    """
    settings, whole, monitor = replace(settings, roots=1), monitor, replace(monitor, improved=None)
    if (settings.extrapolate or settings.pt2) and len(sectors) * len(starts) > 1:
        monitor = monitor.within(_SHARE_IF_VAST if any(map(is_vast, sectors.values())) else _SHARE)
    trials = []
    for sector, ansatz in sectors.items():
        for number, start in enumerate(starts):
            run = Run(ansatz, replace(settings, seed=settings.seed + number), monitor, ())
            run.stage = f"sector {sector}" if sector else "start"
            trials.append(_Trial(sector, run, start))
    reason = StopReason.UNFINISHED
    try:
        _advance(partial(_Trial.prepare, refine=len(starts) > 1), trials)
        if not (ready := [trial for trial in trials if trial.is_ready]):
            where = f"the sector {next(iter(sectors))}" if any(sectors) else "the chosen spin"
            message = f"the start has no part in {where}" if settings.method == "fixed" else f"{where} holds no state"
            raise InputError(message)
        if settings.method == "fixed":
            winner = min(ready, key=_value)
        else:
            last_size = min(settings.components, max(16, settings.components // 2))
            winner = _eliminate(unprojected, starts[0], ready, last_size)
    except Stopped as stop:
        reason = stop.reason
        winner = min((trial for trial in trials if trial.is_ready), key=lambda trial: trial.run.best.value)
        winner.state = winner.run.best
        if not (whole.stop_reason and whole.stop_reason()):
            warn("the time limit cut the comparison of the starts short, so the run may not follow the lowest")
    return winner.sector, winner.run.solution(winner.state, reason)


def _advance(step: Callable[[_Trial], None], trials: Sequence[_Trial]) -> None:
    """Each in its place, side by side."""
    if not trials:
        return
    monitor = trials[0].run.monitor
    advanced, reason = advance_each(step, trials, trials[0].run.ansatz, monitor)
    for trial, after in zip(trials, advanced, strict=True):
        vars(trial).update(vars(after))
        trial.run.monitor = monitor
    if reason and any(trial.is_ready for trial in trials):
        raise Stopped(reason)
    if reason:  # the sectors so far are empty
        _advance(step, [trial for trial in trials if not trial.was_tried])


def _prepare(run: Run, start: Array, refine: bool) -> Subspace | None:
    """The start, moved to where it can be compared. One with no weight in the sector is searched for anew."""
    state = run.spanned_by(start, run.ansatz.penalty)
    has_weight = state.overlap.diagonal().real.max() > LEAST_NORM
    if has_weight:
        state = prune(run, state, run.settings.components)
        run.record(state)
    if run.settings.method == "fixed":
        return state if has_weight else None
    if has_weight and (refine or len(state) > 1):
        state = relax(run, state, _SETTLING_STEPS)
    if len(state) == 1 or not has_weight:
        state = find_best_single(run, state.select(np.arange(1)), 4, 14)
    return state if len(state.energies) else None


def _eliminate(unprojected: Assembly, start: Array, trials: list[_Trial], last_size: int) -> _Trial:
    # At first the guide is what projection itself has gained over the start.
    scale, start = unprojected.energy_scale, unprojected.normalize(start)
    plain = Subspace.build(unprojected, start, unprojected.penalty)
    potential = 3 * abs(plain.value - min(trial.value for trial in trials))
    for trial in trials:
        trial.potential = potential if potential > 1e-3 * scale else np.inf
    size = first_size = min(len(start), trials[0].run.settings.components)
    while True:
        leader = min(trials, key=_value)
        trials = _drop_beaten(trials, size >= min(_LAST_SIZE_WITHIN_A_SECTOR, last_size), 1e-5 * scale)
        others = [trial for trial in trials if trial.sector != leader.sector]
        _advance(partial(_Trial.borrow, components=leader.state.components), others)
        lowest = min(trial.value for trial in trials)
        margin = 0.0 if size == first_size else _TIE * leader.potential
        tied = [trial for trial in trials if trial.value - lowest <= min(margin, trial.potential)]
        first = min((trial for trial in tied if trial.sector == tied[0].sector), key=_value)
        ranked = sorted(trials, key=lambda trial: (trial is not first, trial.value))
        kept = [trial for trial in ranked[: max(2, 16 // size)] if trial is first or trial.may_catch_up(lowest, first)]
        if len(kept) == 1 or size >= last_size:
            return first
        trials, size = [trial for trial in trials if trial in kept], min(2 * size, last_size)
        _advance(partial(_Trial.grow, size=size), kept)


def _drop_beaten(trials: list[_Trial], decided: bool, same: float) -> list[_Trial]:
    """Drop those that have met a lower one of their sector in one minimum. Once `decided`, drop all that trail it."""
    kept: list[_Trial] = []
    for trial in sorted(trials, key=_value):
        gaps = [trial.value - other.value for other in kept if other.sector == trial.sector]
        if not gaps or (not decided and min(gaps) > same):
            kept.append(trial)
    return [trial for trial in trials if trial in kept]
