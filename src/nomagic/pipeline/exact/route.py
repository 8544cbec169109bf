"""The choice between the two routes to an energy: diagonalise the space, or grow a state and estimate what it lacks.

Each has a model of its time, in which nothing is timed, and the quicker is taken. So they cost alike where they meet.
"""

import math
from dataclasses import fields, replace
from typing import cast

from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.system import System
from nomagic.errors import InputError, warn
from nomagic.pipeline.exact.tasks import EXACT_TASKS, ExactTask
from nomagic.pipeline.job import Job, Space, Task
from nomagic.pipeline.resume import first_state
from nomagic.pipeline.session import R
from nomagic.runtime.memory import require_memory
from nomagic.solver.exact.space import DenseCost
from nomagic.solver.settings import Settings

# Growth, the search and the estimate take about these seconds for one state, on the nominal machine of `DenseCost`, at
# this target in units of the energy scale. The time goes as the root of the target, down to the last number.
_GROWTH_SECONDS, _AT_THE_TARGET, _LEAST_TARGET = 4.0, 1e-3, 1e-6
# By how much optimising the orbitals multiplies the time of each route.
_EXACT_CASSCF, _GROWN_CASSCF = 3.5, 2.0
# Growing the determinants of an exact state takes this multiple of the diagonalisation, up to so many seconds.
_COMPRESSION, _LONGEST_COMPRESSION = 10.0, 5.0
_OF_THE_TIME_LIMIT, _FOR_A_MAGNETIC_ORBITAL = 0.5, 0.5


def choose_route(job: Job[R], task: Task[R], space: Space[R], seconds_left: float | None) -> tuple[Task[R], Space[R]]:
    """The `task`, or its twin that diagonalises; and the `space` with the saved work that is of use to it."""
    chosen, saved = _choose(job, task, space, seconds_left), first_state(space.saved.result)
    if saved is None or not saved.solved_exactly or isinstance(chosen, ExactTask):
        return chosen, space
    _twin_of(task).is_finished(space, cast(R, space.saved.result))  # which refuses the work of another job
    if task.settings.exact is None:
        cause = _needs_growth(task.settings, task.start) or "the memory limit"
        warn(f"the saved result was solved exactly, which {cause} rules out, so the state is grown afresh")
    return task, replace(space, saved=replace(space.saved, result=None))


def _twin_of(task: Task[R]) -> ExactTask[R]:
    return EXACT_TASKS[type(task)](**{field.name: getattr(task, field.name) for field in fields(task)})


def _choose(job: Job[R], task: Task[R], space: Space[R], seconds_left: float | None) -> Task[R]:
    """By default, resumed work goes on as it began."""
    settings, saved = task.settings, first_state(space.saved.result)
    obstacle = _needs_growth(settings, task.start)
    if settings.exact and obstacle:
        raise InputError(f"--exact diagonalises, and then compresses the exact state, so it cannot go with {obstacle}")
    if settings.exact is False or (settings.exact is None and (obstacle or not (settings.extrapolate or saved))):
        return task
    if settings.exact is None and saved is not None and not saved.solved_exactly:
        return task
    if (cost := _total_cost(exact := _twin_of(task), space)) is None:
        if settings.exact:
            raise InputError("--exact needs a vector of all the basis states, and this space has too many or has none")
        return task
    try:
        require_memory({"use --no-exact, or a smaller space": cost.bytes}, settings.max_memory)
    except InputError:
        if settings.exact:
            raise
        return task
    optimises = job.space.optimize_orbitals
    seconds = cost.seconds * (_EXACT_CASSCF if optimises else 1)
    seconds += min(_COMPRESSION * cost.seconds, _LONGEST_COMPRESSION) * isinstance(space.system, Electrons)
    growth = _growth_seconds(exact, space) * (_GROWN_CASSCF if optimises else 1)
    if settings.exact or saved is not None:
        return exact
    fits = seconds <= _OF_THE_TIME_LIMIT * max(seconds_left or math.inf, 1.0)
    return exact if fits and _is_quicker(growth / seconds, exact.system_of_states(space.system)) else task


def _is_quicker(lead: float, system: System) -> bool:
    """Whether the exact route's `lead`, a ratio of times, survives any magnetic orbitals.

    Their couplings lie close, which slows the diagonalisation, and a few determinants hold them. Counting them takes
    a mean field, so that is left out if it cannot decide.
    """
    if lead < 1 or not isinstance(system, Electrons) or lead >= _FOR_A_MAGNETIC_ORBITAL * system.integrals.size:
        return lead >= 1
    return lead >= _FOR_A_MAGNETIC_ORBITAL * (system.magnetic_multiplicity() - 1)


def _needs_growth(settings: Settings, start: object) -> str | None:
    """An option that means something only for a state that is grown."""
    options = {
        f"--method {settings.method}": settings.method != "grow",
        "--gradient": settings.gradient,
        "--pt2": settings.pt2,
        "--start": start is not None,
        "--rounds": settings.rounds is not None,
        "--tolerance": settings.tolerance is not None,
        "--max-iterations": settings.max_iterations != Settings.max_iterations,
        "--no-relax": not settings.relax,
    }
    return next((name for name, is_given in options.items() if is_given), None)


def _total_cost(task: ExactTask[R], space: Space[R]) -> DenseCost | None:
    system: System = task.system_of_states(space.system)
    costs = [system.dense_cost([spin], count) for spin, count in task.wanted_states(space)]
    known = [cost for cost in costs if cost is not None]
    return DenseCost(*map(sum, zip(*known, strict=True))) if len(known) == len(costs) else None


def _growth_seconds(task: ExactTask[R], space: Space[R]) -> float:
    states = sum(count for _, count in task.wanted_states(space))
    target = max(task.relative_target(space.system) or _AT_THE_TARGET, _LEAST_TARGET)
    return states * _GROWTH_SECONDS * math.sqrt(_AT_THE_TARGET / min(target, _AT_THE_TARGET))
