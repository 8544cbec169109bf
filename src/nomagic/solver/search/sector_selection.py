"""Which start, in which symmetry sector, leads lowest: small states grow side by side, and the hopeless drop out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.growth import Growth, find_best_single, prune
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped, StopReason
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

_TIE = 0.25  # of what a trial may still gain
_SETTLING_STEPS = 15
# Starts in one sector are compared up to here. The arrangements of several centres' spins part only once the
# electrons that those share have been correlated, which takes more than four components.
_LAST_SIZE_WITHIN_A_SECTOR = 8
LEAST_NORM = 1e-9  # a start with a smaller norm after projection is only rounding error


@dataclass(eq=False)
class _Trial:
    """One start in one sector."""

    sector: str
    run: Run
    growth: Growth
    state: Subspace
    #: What it may still gain, judged by its last doubling.
    potential: float = np.inf

    def grow(self, size: int) -> None:
        before, self.state = self.state, self.growth.to_size(self.state, size)
        self.potential = 0.0 if self.growth.exhausted else max(before.value - self.state.value, 0.0)

    def borrow(self, other: Subspace) -> None:
        """Try another sector's components, so that luck with local minima does not decide the selection."""
        state = self.run.spanned_by(other.components, self.state.penalty)
        if state.value < self.state.value + (_TIE * self.potential if len(other) > 1 else 0):
            state = relax(self.run, state, _SETTLING_STEPS)
            self.state = min(self.state, state, key=lambda state: state.value)


def select_sector(
    unprojected: Assembly, sectors: dict[str, Assembly], starts: Sequence[Array], settings: Settings, monitor: Monitor
) -> tuple[str, Solution]:
    """The winning sector and its state so far, whose `stop_reason` is `UNFINISHED` unless the selection was cut short.

    Each start is tried in each sector. Sizes double, and a trial drops out when it trails by more than it could still
    gain. Of sectors too close to call at the end, the first wins: the totally symmetric before the others, and even
    before odd.
    """
    settings, monitor = replace(settings, roots=1), replace(monitor, improved=None)
    trials: list[_Trial] = []
    reason = StopReason.UNFINISHED
    try:
        for sector, ansatz in sectors.items():
            for number, start in enumerate(starts):
                run = Run(ansatz, replace(settings, seed=settings.seed + number), monitor, ())
                run.stage = f"sector {sector}" if sector else "start"
                if (state := _prepare(run, ansatz.normalize(start), refine=len(starts) > 1)) is not None:
                    trials.append(_Trial(sector, run, Growth(run), state))
        if not trials:
            where = f"the sector {next(iter(sectors))}" if any(sectors) else "the chosen spin"
            message = f"the start has no part in {where}" if settings.method == "fixed" else f"{where} holds no state"
            raise InputError(message)
        if settings.method == "fixed":
            winner = min(trials, key=lambda trial: trial.state.value)
        else:
            last_size = min(settings.components, max(16, settings.components // 2))
            winner = _eliminate(unprojected, starts[0], trials, last_size)
    except Stopped as stop:
        reason = stop.reason
        if not trials:
            trials.append(_Trial(sector, run, Growth(run), run.best))
        winner = min(trials, key=lambda trial: trial.run.best.value)
        winner.state = winner.run.best
    return winner.sector, winner.run.solution(winner.state, reason)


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
    potential = 3 * abs(plain.value - min(trial.state.value for trial in trials))
    for trial in trials:
        trial.potential = potential if potential > 1e-3 * scale else np.inf
    size = first_size = min(len(start), trials[0].run.settings.components)
    while True:
        leader = min(trials, key=lambda trial: trial.state.value)
        trials = _drop_beaten(trials, size >= min(_LAST_SIZE_WITHIN_A_SECTOR, last_size), 1e-5 * scale)
        for trial in trials:
            if trial.sector != leader.sector:
                trial.borrow(leader.state)
        lowest = min(trial.state.value for trial in trials)
        margin = 0.0 if size == first_size else _TIE * leader.potential
        tied = [trial for trial in trials if trial.state.value - lowest <= min(margin, trial.potential)]
        first = min((trial for trial in tied if trial.sector == tied[0].sector), key=lambda trial: trial.state.value)
        ranked = sorted(trials, key=lambda trial: (trial is not first, trial.state.value))
        kept = [trial for trial in ranked[: max(2, 16 // size)] if trial.state.value - lowest <= trial.potential]
        if len(kept) == 1 or size >= last_size:
            return first
        trials, size = [trial for trial in trials if trial in kept], min(2 * size, last_size)
        for trial in trials:
            trial.grow(size)


def _drop_beaten(trials: list[_Trial], decided: bool, same: float) -> list[_Trial]:
    """Drop those that have met a lower one of their sector in one minimum. Once `decided`, drop all that trail it."""
    kept: list[_Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.state.value):
        gaps = [trial.state.value - other.state.value for other in kept if other.sector == trial.sector]
        if not gaps or (not decided and min(gaps) > same):
            kept.append(trial)
    return [trial for trial in trials if trial in kept]
