"""Which start, in which symmetry sector, leads lowest: a race of small states, in which the hopeless drop out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.growth import PENALTY, Growth, best_single, prune
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

_TIE = 0.25  # of what an entrant may still gain
_SETTLING_STEPS = 15
# Starts in one sector are compared up to here. The arrangements of several centres' spins part only once the
# electrons that those share have been correlated, which takes more than four components.
_LAST_SIZE_OF_RIVALS = 8
NO_WEIGHT = 1e-9  # a start with a smaller norm after projection is only rounding error


@dataclass(eq=False)
class _Entrant:
    sector: str
    run: Run
    growth: Growth
    state: Subspace
    #: What it may still gain, judged by its last doubling.
    hope: float = np.inf

    def grow(self, size: int) -> None:
        before, self.state = self.state, self.growth.to_size(self.state, size)
        self.hope = 0.0 if self.growth.exhausted else max(before.value - self.state.value, 0.0)

    def borrow(self, other: Subspace) -> None:
        """Try another sector's components, so that luck with local minima does not decide the race."""
        trial = self.run.spanned_by(other.components, self.state.penalty)
        if trial.value < self.state.value + (_TIE * self.hope if len(other) > 1 else 0):
            trial = relax(self.run, trial, _SETTLING_STEPS)
            self.state = min(self.state, trial, key=lambda state: state.value)


def select_sector(
    unprojected: Assembly, sectors: dict[str, Assembly], starts: Sequence[Array], settings: Settings, monitor: Monitor
) -> tuple[str, Solution]:
    """The winning sector and its state so far, whose `stop_reason` is "unfinished" unless the race was cut short.

    Each start enters in each sector. Sizes double, and an entrant drops out when it trails by more than it could still
    gain. Of sectors too close to call at the end, the first wins: the totally symmetric before the others, and even
    before odd.
    """
    settings, monitor = replace(settings, roots=1), replace(monitor, improved=None)
    entrants: list[_Entrant] = []
    reason = "unfinished"
    try:
        for sector, ansatz in sectors.items():
            for number, start in enumerate(starts):
                run = Run(ansatz, replace(settings, seed=settings.seed + number), monitor, ())
                run.stage = f"sector {sector}" if sector else "start"
                if (state := _entered(run, ansatz.normalize(start), refine=len(starts) > 1)) is not None:
                    entrants.append(_Entrant(sector, run, Growth(run), state))
        if not entrants:
            where = f"the sector {next(iter(sectors))}" if any(sectors) else "the chosen spin"
            raise InputError(
                f"the start has no part in {where}" if settings.method == "fixed" else f"{where} holds no state"
            )
        if settings.method == "fixed":
            winner = min(entrants, key=lambda entrant: entrant.state.value)
        else:
            winner = _race(
                unprojected, starts[0], entrants, min(settings.components, max(16, settings.components // 2))
            )
    except Stopped as stop:
        reason = str(stop)
        if not entrants:
            entrants.append(_Entrant(sector, run, Growth(run), run.best))
        winner = min(entrants, key=lambda entrant: entrant.run.best.value)
        winner.state = winner.run.best
    return winner.sector, winner.run.solution(winner.state, converged=False, stop_reason=reason)


def _entered(run: Run, start: Array, refine: bool) -> Subspace | None:
    """The start, moved to where it can be compared. One with no weight in the sector is searched for anew."""
    state = run.spanned_by(start, PENALTY * run.ansatz.energy_scale)
    has_weight = state.overlap.diagonal().real.max() > NO_WEIGHT
    if has_weight:
        state = prune(run, state, run.settings.components)
        run.record(state)
    if run.settings.method == "fixed":
        return state if has_weight else None
    if has_weight and (refine or len(state) > 1):
        state = relax(run, state, _SETTLING_STEPS)
    if len(state) == 1 or not has_weight:
        state = best_single(run, state.select(np.arange(1)), 4, 14)
    return state if len(state.energies) else None


def _race(unprojected: Assembly, start: Array, entrants: list[_Entrant], last_size: int) -> _Entrant:
    # At first the guide is what projection itself has gained over the start.
    scale, start = unprojected.energy_scale, unprojected.normalize(start)
    plain = Subspace.of(start, unprojected.among(start), PENALTY * scale, 1)
    hope = 3 * abs(plain.value - min(entrant.state.value for entrant in entrants))
    for entrant in entrants:
        entrant.hope = hope if hope > 1e-3 * scale else np.inf
    size = first_size = min(len(start), entrants[0].run.settings.components)
    while True:
        leader = min(entrants, key=lambda entrant: entrant.state.value)
        entrants = _without_beaten_rivals(entrants, size >= min(_LAST_SIZE_OF_RIVALS, last_size), 1e-5 * scale)
        for entrant in entrants:
            if entrant.sector != leader.sector:
                entrant.borrow(leader.state)
        lowest = min(entrant.state.value for entrant in entrants)
        margin = 0.0 if size == first_size else _TIE * leader.hope
        tied = [entrant for entrant in entrants if entrant.state.value - lowest <= min(margin, entrant.hope)]
        first = min((entrant for entrant in tied if entrant.sector == tied[0].sector), key=lambda e: e.state.value)
        ranked = sorted(entrants, key=lambda entrant: (entrant is not first, entrant.state.value))
        kept = [entrant for entrant in ranked[: max(2, 16 // size)] if entrant.state.value - lowest <= entrant.hope]
        if len(kept) == 1 or size >= last_size:
            return first
        entrants, size = [entrant for entrant in entrants if entrant in kept], min(2 * size, last_size)
        for entrant in entrants:
            entrant.grow(size)


def _without_beaten_rivals(entrants: list[_Entrant], decided: bool, same: float) -> list[_Entrant]:
    """Drop those that have met a lower one of their sector in one minimum. Once `decided`, drop all that trail it."""
    kept: list[_Entrant] = []
    for entrant in sorted(entrants, key=lambda entrant: entrant.state.value):
        gaps = [entrant.state.value - other.state.value for other in kept if other.sector == entrant.sector]
        if not gaps or (not decided and min(gaps) > same):
            kept.append(entrant)
    return [entrant for entrant in entrants if entrant in kept]
