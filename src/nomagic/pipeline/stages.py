"""The steps of a job, in order."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

from nomagic.ansatz.system import System
from nomagic.chemistry.active.request import SpaceRequest
from nomagic.errors import Interrupted
from nomagic.pipeline.analyse import Analysis, AnalysisOptions
from nomagic.pipeline.session import Session
from nomagic.pipeline.shell import Shell
from nomagic.pipeline.solve.ground_state import loaded_start
from nomagic.pipeline.tasks import Job
from nomagic.solver.footprint import planning
from nomagic.solver.settings import Settings

#: Makes the system, and may add to the settings. It is given the reference energy of any work that is being resumed,
#: and if there is to be an active space, the `Spaces` that choose it.
Builder = Callable[[Settings, float | None, Any], tuple[System, Settings]]

# Up to so many orbitals, a target in hartree that takes seconds to minutes; and the most components.
_USUAL_TARGETS, _USUAL_MOST = {14: 1e-5, 18: 1e-4, math.inf: 1e-3}, 128


def carried_out(job: Job, build: Builder, space: SpaceRequest, wanted: AnalysisOptions, shell: Shell) -> Any:
    wanted.require_active_space(space.active)
    with shell.opened(job.kind, with_orbitals=space.active is not None) as session:
        job.start, spaces = loaded_start(job.start), None
        saved = job.first_state(session.saved) if session.saved else None
        if space.active is not None:
            from nomagic.pipeline.space import Spaces  # other systems should not wait for PySCF

            spaces = Spaces(
                space, job.settings, session, saved.problem if saved else None, job.for_all_spins, wanted.fragments
            )
        # A signal between two steps must not be the end of the process, nor one in a step that of the job.
        with session.stopper.catching_signals() if spaces else nullcontext(False) as catches:
            with planning(job.settings):
                system, job.settings = build(job.settings, saved.reference_energy if saved else None, spaces)
            if job.needs_a_target:
                job.settings = _with_usual_target(job.settings, cast(Any, system).integrals.size)
            result = finished(job, system, session, space.optimize_orbitals, wanted)
        if catches and session.stopper.signal is not None:
            raise Interrupted(result, session.stopper.signal)
        return result


def _with_usual_target(settings: Settings, size: int) -> Settings:
    target = next(target for most, target in _USUAL_TARGETS.items() if size <= most)
    return replace(settings, components=max(_USUAL_MOST, settings.roots), target_error=target)


def finished(job: Job, system: Any, session: Session[Any], optimize_orbitals: bool, wanted: AnalysisOptions) -> Any:
    analysis = Analysis(system, wanted, session)
    analysis.check(lambda: job.averaged_in(system).integrals.electrons)
    if optimize_orbitals:
        from nomagic.pipeline.orbitals import solved_in_best_orbitals

        system, result = solved_in_best_orbitals(job, system, session)
        analysis = Analysis(system, wanted, session)
    else:
        result = job.solve(system, session, None, is_repeat=False)
    with session.working():
        analysed = job.analysed(system, result, analysis, session)
    if analysed is session.result:
        return analysed
    return session.run(lambda: replace(analysed, seconds=session.seconds))
