"""Optimised orbitals of the right symmetries.

The orbitals around a mean field's gap are only a guess, and often have the wrong symmetries. No rotation that keeps the
symmetry can mend that, so their optimisation ends on a saddle. The way down from there is taken if it leads to a
space that is symmetric again. One that is not treats like bonds unlike, however low it lies.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.errors import collect_warnings
from nomagic.pipeline.casscf.average import StateAverage
from nomagic.pipeline.casscf.optimiser import Improved, Optimiser, mean_energy
from nomagic.pipeline.session import Session
from nomagic.results.state import Result
from nomagic.solver.run import Stopped

_MOST_SADDLES = 5
_SAME_MINIMUM = 0.9
# In hartree. A minimum that another beats by less than the second differs from it only in orbitals that do little.
_LOWER, _WORTH_A_CHANGE = 1e-5, 2e-3


def find_minimum(
    system: ActiveSpace,
    average: StateAverage,
    session: Session,
    improved: Improved,
    starts: Sequence[Result],
    given: object,
) -> tuple[Orbitals, list[Result]]:
    """As `Optimiser.run`. Named shells and named sectors keep their symmetries, even on a saddle."""

    def run_from(orbitals: Orbitals, average: StateAverage) -> tuple[Optimiser, Orbitals, list[Result]]:
        with collect_warnings():
            return (run := Optimiser(system.with_orbitals(orbitals), average, session)), *run.run()

    orbitals, states = (best := Optimiser(system, average, session, improved)).run(starts, given)
    if not orbitals.origin.is_guess or any(state.sector for state in average.settings):
        return orbitals, states
    unprojected = average._replace(
        settings=[replace(state, project=False, search=False) for state in average.settings], is_symmetric=False
    )
    try:
        for _ in range(_MOST_SADDLES):
            if orbitals.origin.stage != "optimised" or (downhill := best.leave_saddle()) is None:
                break
            free = run_from(downhill[0], unprojected)[1].symmetrise(system.whole)
            is_back = np.linalg.svdvals(free.active.T @ system.whole.metric @ orbitals.active).min() > _SAME_MINIMUM
            if is_back or len(free.symmetries(system.whole)) < len(orbitals.symmetries(system.whole)):
                break
            least_gain = _LOWER if downhill[1] else _WORTH_A_CHANGE
            run, lower, lower_states = run_from(free, average)
            if session.stopper.reason() or mean_energy(lower_states) > mean_energy(states) - least_gain:
                break
            best, orbitals, states = run, lower, lower_states
            improved(orbitals.with_origin(stage="optimising"), best.states)
    except Stopped:
        pass
    if session.stopper.reason():
        return orbitals.with_origin(stage="optimising"), states
    return orbitals.with_origin(is_guess=orbitals.origin.stage != "optimised"), states
