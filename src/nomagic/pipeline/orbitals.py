"""A job in optimised orbitals.

They are optimised for small states, and the job's own grow from those. If these then want other orbitals, because they
are larger or because a lower state turned up, both steps are taken again.
"""

from collections.abc import Sequence
from typing import Any

from nomagic.chemistry.active.densities import with_core
from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.errors import InputError
from nomagic.pipeline.casscf.optimisation import Optimisation
from nomagic.pipeline.casscf.saddles import optimised
from nomagic.pipeline.session import Session
from nomagic.pipeline.space import save_orbitals
from nomagic.pipeline.tasks import Job
from nomagic.results.state import Result

_MOST_PASSES = 4
# What another optimisation must be expected to gain: a share of the target, or without one, in hartree.
_OF_THE_TARGET, _WITHOUT_A_TARGET = 0.02, 1e-6


def solved_in_best_orbitals(job: Job, system: ActiveSpace, session: Session[Any]) -> tuple[ActiveSpace, Any]:
    whole, known = system.whole, system.orbitals.origin
    if job.settings.method == "fixed":
        raise InputError("the method 'fixed' keeps the determinants as they are, so it cannot optimise their orbitals")
    if session.stopper.reason() and known.purpose is None and session.saved is None:
        return system, job.solve(system, session, None, is_repeat=False)
    with session.working():
        goal = job.goal(system, session, known.multiplicities)
    spins = [own.multiplicity for own in goal.settings]
    if known.purpose not in (None, goal.purpose):
        raise InputError(f"cannot resume {session.name}: its orbitals are for {known.purpose}, not for {goal.purpose}")
    warm: Sequence[Result] | None = None
    if session.saved_orbitals is not None and session.saved_orbitals.states:
        warm = [with_core(own, system.space) for own in session.saved_orbitals.states]
    is_optimised = known.stage == "optimised"
    if known.stage == "optimising" and session.saved is not None:
        warm = job.states_for(goal, session.saved)

    def save(orbitals: Orbitals, states: Sequence[Result]) -> None:
        save_orbitals(session, whole, orbitals.noting(purpose=goal.purpose, multiplicities=spins), states)

    result: Any = None
    for attempt in range(_MOST_PASSES):
        if not is_optimised and known.stage != "unfinished":
            session.saved = None
            with session.working():
                orbitals, warm = optimised(job.averaged_in(system), goal, session, save, warm, job.start)
                system = ActiveSpace.of(whole, orbitals.noting(purpose=goal.purpose, multiplicities=spins))
        resumed, result = session.saved, job.solve(system, session, warm, is_repeat=attempt > 0)
        warm = job.states_for(goal, result)
        if result is resumed or warm is None or session.stopper.reason() or system.orbitals.origin.stage != "optimised":
            break
        with session.working():
            gain = Optimisation(job.averaged_in(system), goal, session).expected_gain(warm)
        if gain < (_OF_THE_TARGET * job.settings.target_error if job.settings.target_error else _WITHOUT_A_TARGET):
            break
        is_optimised = False
    return system, result
