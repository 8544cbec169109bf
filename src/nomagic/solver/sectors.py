"""Which symmetry sector lies lowest: a race of small states, in which the hopeless drop out."""

from dataclasses import replace

import numpy as np

from nomagic.errors import InputError
from nomagic.solver.growth import PENALTY, Growth, best_single
from nomagic.solver.projection import Projected, Symmetry
from nomagic.solver.protocol import Ansatz
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace


def lowest_sector(
    ansatz: Ansatz, symmetry: Symmetry, sectors: list[str], settings: Settings, monitor: Monitor
) -> tuple[str, Solution]:
    """The winner and its state so far, whose `stop_reason` is "unfinished" unless the race was cut short.

    Sizes double. A sector drops out when it trails by more than it could still gain, judged by its last doubling.
    """
    settings, monitor = replace(settings, roots=1), replace(monitor, improved=None)
    entrants: dict[str, tuple[Run, Growth, Subspace]] = {}
    reason, size, hopes = "unfinished", 1, {}
    try:
        for sector in sectors:
            run = Run(Projected(ansatz, symmetry, sector), settings, monitor, ())
            run.stage = f"sector {sector}"
            state = best_single(run, run.spanned_by(ansatz.start(run.rng)[:1], PENALTY * ansatz.energy_scale), 4, 14)
            if len(state.energies):
                entrants[sector] = run, Growth(run), state
        if not entrants:
            raise InputError(f"the sector {sectors[0]} holds no state")
        # At first the guide is what projection itself has gained over the starting component.
        start = ansatz.start(run.rng)[:1]
        lowest = min(state.value for _, _, state in entrants.values())
        hopes = dict.fromkeys(entrants, 3 * abs(ansatz.bras(start).elements(start).hamiltonian[0, 0].real - lowest))
        if max(hopes.values()) < 1e-3 * ansatz.energy_scale:
            hopes = dict.fromkeys(entrants, np.inf)
        while True:
            ranked = sorted(entrants, key=lambda sector: entrants[sector][2].value)
            lowest, room = entrants[ranked[0]][2].value, max(2, 16 // size)
            entrants = {s: entrants[s] for s in ranked[:room] if entrants[s][2].value - lowest <= hopes[s]}
            if len(entrants) == 1 or size >= min(settings.components, max(16, settings.components // 2)):
                break
            size = min(2 * size, settings.components)
            for sector, (run, growth, state) in entrants.items():
                grown = growth.to_size(state, size)
                entrants[sector], hopes[sector] = (run, growth, grown), max(state.value - grown.value, 0.0)
    except Stopped as stop:
        reason = str(stop)
        entrants[sector] = run, Growth(run), run.best
    winner = min(entrants, key=lambda sector: entrants[sector][2].value)
    run, _, state = entrants[winner]
    return winner, run.solution(state, converged=False, stop_reason=reason)
