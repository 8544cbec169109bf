"""Which symmetry sector lies lowest: a race of small states, in which the hopeless drop out."""

from dataclasses import dataclass, replace

import numpy as np

from nomagic.errors import InputError
from nomagic.solver.growth import PENALTY, Growth, best_single
from nomagic.solver.projection import Projected, Symmetry
from nomagic.solver.protocol import Ansatz
from nomagic.solver.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

_TIE = 0.25  # of what a sector may still gain
_BORROWING_STEPS = 15


@dataclass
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
            trial = relax(self.run, trial, _BORROWING_STEPS)
            self.state = min(self.state, trial, key=lambda state: state.value)


def lowest_sector(
    ansatz: Ansatz, symmetry: Symmetry, sectors: list[str], settings: Settings, monitor: Monitor
) -> tuple[str, Solution]:
    """The winner and its state so far, whose `stop_reason` is "unfinished" unless the race was cut short.

    Sizes double, and a sector drops out when it trails by more than it could still gain. Of those too close to call at
    the end, the first wins: the totally symmetric before the others, and even before odd.
    """
    settings, monitor = replace(settings, roots=1), replace(monitor, improved=None)
    entrants: list[_Entrant] = []
    reason = "unfinished"
    try:
        for sector in sectors:
            run = Run(Projected(ansatz, symmetry, sector), settings, monitor, ())
            run.stage = f"sector {sector}"
            state = best_single(run, run.spanned_by(ansatz.start(run.rng)[:1], PENALTY * ansatz.energy_scale), 4, 14)
            if len(state.energies):
                entrants.append(_Entrant(sector, run, Growth(run), state))
        if not entrants:
            raise InputError(f"the sector {sectors[0]} holds no state")
        winner = _race(ansatz, entrants, min(settings.components, max(16, settings.components // 2)))
    except Stopped as stop:
        reason = str(stop)
        if not entrants:
            entrants.append(_Entrant(sector, run, Growth(run), run.best))
        winner = min(entrants, key=lambda entrant: entrant.run.best.value)
        winner.state = winner.run.best
    return winner.sector, winner.run.solution(winner.state, converged=False, stop_reason=reason)


def _race(ansatz: Ansatz, entrants: list[_Entrant], last_size: int) -> _Entrant:
    # At first the guide is what projection itself has gained over the starting component.
    start = ansatz.start(entrants[0].run.rng)[:1]
    unprojected = ansatz.bras(start).elements(start).hamiltonian[0, 0].real
    hope = 3 * abs(unprojected - min(entrant.state.value for entrant in entrants))
    for entrant in entrants:
        entrant.hope = hope if hope > 1e-3 * ansatz.energy_scale else np.inf
    size = 1
    while True:
        leader = min(entrants, key=lambda entrant: entrant.state.value)
        for entrant in entrants:
            if entrant is not leader:
                entrant.borrow(leader.state)
        lowest = min(entrant.state.value for entrant in entrants)
        margin = 0.0 if size == 1 else _TIE * leader.hope
        tied = [entrant for entrant in entrants if entrant.state.value - lowest <= min(margin, entrant.hope)]
        ranked = sorted(entrants, key=lambda entrant: (entrant is not tied[0], entrant.state.value))
        kept = [entrant for entrant in ranked[: max(2, 16 // size)] if entrant.state.value - lowest <= entrant.hope]
        if len(kept) == 1 or size >= last_size:
            return tied[0]
        entrants, size = [entrant for entrant in entrants if any(entrant is k for k in kept)], min(2 * size, last_size)
        for entrant in entrants:
            entrant.grow(size)
