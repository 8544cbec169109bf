"""Optimised orbitals of the right symmetries.

The orbitals around a mean field's gap are only a guess, and often have the wrong symmetries. No turn that keeps the
symmetry can mend that, so their optimisation ends on a saddle. The way down from there is taken if it leads to a
space that is symmetric again. One that is not treats like bonds unlike, however low it lies.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.errors import NomagicWarning
from nomagic.pipeline.casscf.goal import Goal
from nomagic.pipeline.casscf.optimisation import Improved, Optimisation, mean_energy
from nomagic.pipeline.session import Session
from nomagic.results.state import Result
from nomagic.solver.run import Stopped

_MOST_SADDLES = 5
_SAME_SPACE = 0.9
# In hartree. A minimum that another beats by less than the second differs from it only in orbitals that do little.
_LOWER, _WORTH_A_CHANGE = 1e-5, 2e-3


def optimised(
    system: ActiveSpace,
    goal: Goal,
    session: Session[Any],
    improved: Improved = lambda *_: None,
    starts: Sequence[Result] | None = None,
    given: Any = None,
) -> tuple[Orbitals, list[Result]]:
    """As `Optimisation.run`. Named shells and named sectors keep their symmetries, even on a saddle."""

    def run_from(orbitals: Orbitals, goal: Goal) -> tuple[Optimisation, Orbitals, list[Result]]:
        moved = ActiveSpace(system.whole, orbitals).with_electrons(system.integrals.electrons)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NomagicWarning)
            return (run := Optimisation(moved, goal, session)), *run.run()

    orbitals, states = (best := Optimisation(system, goal, session, improved)).run(starts, given)
    if not orbitals.origin.is_guess or any(own.sector for own in goal.settings):
        return orbitals, states
    unprojected = goal._replace(
        settings=[replace(own, project=False, search=False) for own in goal.settings], is_symmetric=False
    )
    try:
        for _ in range(_MOST_SADDLES):
            if orbitals.origin.stage != "optimised" or (downhill := best.off_a_saddle()) is None:
                break
            free = run_from(downhill[0], unprojected)[1].symmetrised(system.whole)
            is_back = np.linalg.svdvals(free.active.T @ system.whole.metric @ orbitals.active).min() > _SAME_SPACE
            if is_back or len(free.symmetries(system.whole)) < len(orbitals.symmetries(system.whole)):
                break
            least_gain = _LOWER if downhill[1] else _WORTH_A_CHANGE
            run, lower, found = run_from(free, goal)
            if session.stopper.reason() or mean_energy(found) > mean_energy(states) - least_gain:
                break
            best, orbitals, states = run, lower, found
            improved(orbitals.noting(stage="optimising"), best.states)
    except Stopped:
        pass
    if session.stopper.reason():
        return orbitals.noting(stage="optimising"), states
    return orbitals.noting(is_guess=orbitals.origin.stage != "optimised"), states
