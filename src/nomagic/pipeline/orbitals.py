"""Stage 3: CASSCF. The orbitals are optimised for small states, from which the job's grow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from nomagic.errors import InputError
from nomagic.pipeline.casscf.average import StateAverage
from nomagic.pipeline.job import Space, Task
from nomagic.pipeline.resume import Saved
from nomagic.pipeline.session import R, Session
from nomagic.results.state import Result
from nomagic.solver.run import Stopped

if TYPE_CHECKING:  # other systems should not wait for PySCF
    from nomagic.chemistry.active.orbitals import Orbitals
    from nomagic.chemistry.active.space import ActiveSpace

# What another optimisation must be expected to gain: a share of the target, or without one, in hartree.
_OF_THE_TARGET, _WITHOUT_A_TARGET = 0.02, 1e-6


def optimise_orbitals(task: Task[R], space: Space[R], session: Session) -> Space[R]:
    """The active space in the orbitals that minimise the mean energy of the task's states."""
    from nomagic.chemistry.active.densities import restore_core

    system, saved = cast("ActiveSpace", space.system), space.saved
    origin = system.orbitals.origin
    if task.settings.method == "fixed":
        raise InputError("the method 'fixed' keeps the determinants as they are, so it cannot optimise their orbitals")
    if session.stopper.reason() and origin.purpose is None and saved.result is None:
        return space
    try:
        average = task.average(space, session, origin.multiplicities)
    except Stopped:  # before the spin of the ground state was known
        return space
    saved.require_same_purpose(average.purpose)
    starts: Sequence[Result] = [restore_core(state, system.space) for state in saved.orbital_states]
    if origin.stage == "optimising" and saved.result is not None:
        starts = task.averaged_states(average, saved.result)
    if origin.stage in ("optimised", "unfinished"):
        session.repeat_warnings()
        return replace(space, average=average, starts=starts)
    return _optimise(task, system, average, starts, session)


def reoptimise_orbitals(task: Task[R], space: Space[R], result: R, session: Session) -> Space[R] | None:
    """The same for the states of the `result`. None if that would gain nothing."""
    if space.average is None or result is space.saved.result or session.stopper.reason():
        return None
    system, states = cast("ActiveSpace", space.system), task.averaged_states(space.average, result)
    if not states or system.orbitals.origin.stage != "optimised":
        return None

    from nomagic.pipeline.casscf.optimiser import Optimiser

    session.offer(lambda: result, now=True)
    gain = Optimiser(task.with_sz_of_states(system), space.average, session).expected_gain(states)
    if gain < (_OF_THE_TARGET * task.settings.target_error if task.settings.target_error else _WITHOUT_A_TARGET):
        return None
    return replace(_optimise(task, system, space.average, states, session), is_repeat=True)


def _optimise(
    task: Task[R], system: "ActiveSpace", average: StateAverage, starts: Sequence[Result], session: Session
) -> Space[R]:
    from nomagic.chemistry.active.densities import restore_core
    from nomagic.pipeline.active_space import orbital_checkpoint
    from nomagic.pipeline.casscf.optimiser import find_minimum

    def with_purpose(orbitals: "Orbitals") -> "Orbitals":
        return orbitals.with_origin(purpose=average.purpose, multiplicities=average.multiplicities)

    def save(orbitals: "Orbitals", states: Sequence[Result]) -> None:
        session.offer(lambda: orbital_checkpoint(system.whole, with_purpose(orbitals), states))

    try:
        orbitals, states = find_minimum(task.with_sz_of_states(system), average, session, save, starts, task.start)
    except Stopped:  # within the first diagonalisation
        return Space(
            system.with_orbitals(with_purpose(system.orbitals.with_origin(stage="optimising"))), Saved(), average
        )
    finished = [restore_core(state, states.system.space) for state in states.results]
    return Space(system.with_orbitals(with_purpose(orbitals)), Saved(), average, finished)
