"""The solver's entry points."""

from dataclasses import replace

import numpy as np

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver import effort
from nomagic.solver.assembly import Assembly
from nomagic.solver.budget import Budget
from nomagic.solver.optimise.evolution import evolve, propagate
from nomagic.solver.optimise.growth import Growth, prune
from nomagic.solver.optimise.relaxation import converge
from nomagic.solver.run import HistoryEntry, Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings
from nomagic.solver.stop_reason import StopReason
from nomagic.solver.subspace import Subspace


def find_states(
    ansatz: Assembly,
    settings: Settings,
    monitor: Monitor | None = None,
    start: Array | None = None,
    history: tuple[HistoryEntry, ...] = (),
    searched: bool = False,
) -> Solution:
    """Minimise the mean energy of the lowest roots Σ_n c[n, k] |Φ_n> over the components Φ_n and coefficients c.

    `start` is (N, P), by default the ansatz's. If `searched`, it comes from a search for the best single component.
    """
    run = Run(ansatz, settings, monitor or Monitor(), history)
    run.budget = Budget(ansatz, settings, monitor.seconds_left if monitor else None)
    try:
        components = ansatz.start(run.rng)[: settings.components] if start is None else ansatz.normalize(start)
        first = run.spanned_by(components, ansatz.penalty)
        run.record(replace(first, penalty=run.least_penalty(first.energies[0])), milestone=True)
        state, reason = _optimize(run, prune(run, first, settings.components), searched)
        if len(first) <= settings.components and _is_better(run, first, state):
            state = first
    except Stopped as stop:
        return run.solution(run.best, stop.reason)
    return run.solution(state, StopReason.TIME_LIMIT if run.budget.ran_out else reason)


def compress(ansatz: Assembly, components: Array, coefficients: Array, settings: Settings) -> Array:
    """At most `settings.components` components that fit the given state, by orthogonal matching pursuit."""
    run = Run(ansatz, settings, Monitor(), ())
    return propagate(run, components, coefficients, energy=0.0, time_step=0.0)[0].components


def _is_better(run: Run, start: Subspace, state: Subspace) -> bool:
    """The penalty on the coefficients can cost a converged start more than further relaxation gains.

    A start that the ansatz steers away from, such as one of the wrong spin, does not count, however low it lies.
    """
    if not np.isfinite(start.value):
        return False
    before, after = (float(run.final_states(candidate)[0].mean()) for candidate in (start, state))
    steering = (start.energies.mean() - before) - (state.energies.mean() - after)
    return before < after and steering < 1e-2 * run.ansatz.energy_scale


def _optimize(run: Run, state: Subspace, searched: bool) -> tuple[Subspace, StopReason]:
    settings, scale = run.settings, run.ansatz.energy_scale
    if settings.method == "fixed":
        if not np.isfinite(state.value):
            raise InputError(f"{settings.roots} roots were asked for, but the start spans only {len(state.energies)}")
        return state, StopReason.CONVERGED
    if settings.method == "evolve":
        state, converged = evolve(run, state)
        complete, penalty, tolerance = False, 1e-10 * scale, 1e-8 * scale
    else:
        growth = Growth(run)
        state = growth.complete_run(state, searched)
        converged = complete = growth.exhausted
        # Smaller coefficients cost little energy, and let far more of a correction be done in single precision.
        penalty = state.penalty / (1 if settings.extrapolate and run.ansatz.single_precision else 10)
        tolerance = effort.tolerance(settings, run.ansatz, state.components.shape, growth.marginal_gain)
    if not np.isfinite(state.value):
        count = len(state.energies)
        raise InputError(f"{settings.roots} roots were asked for, but the space holds only {count} states")
    if not settings.relax:
        return state, StopReason.CONVERGED if converged else StopReason.NOT_RELAXED
    if settings.gradient:  # forces are first order in what is left of the relaxation
        penalty, tolerance = min(penalty, 1e-9 * scale), min(tolerance, 2e-8 * scale)
    run.stage = "relax"
    least = run.least_penalty(state.value)
    state = replace(state, penalty=max(penalty, least))
    state, converged = converge(run, state, settings.tolerance or max(tolerance, 100 * least))
    run.record(state, milestone=True)
    reason = StopReason.NOTHING_LEFT if complete else StopReason.CONVERGED
    return state, reason if converged else StopReason.ITERATION_LIMIT
