"""Minimise the energy over all components at once, solving for the coefficients at every point."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.effort import favours_growth
from nomagic.solver.optimise.lbfgs import Minimizer
from nomagic.solver.optimise.preconditioner import build_preconditioner
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

WINDOW = 20  # steps over which progress is judged
# The valleys are long and curved, so old curvature misleads: six pairs descend twice as fast as thirty.
_MEMORY = 6
_MEMORY_NEAR_MINIMUM = 40
_REFRESH_IF_CHEAP, _REFRESH = 10, 3  # steps between preconditioners
# In units of the energy scale. The penalty must outweigh the rounding error of H, or a descent would feed on that.
_LEAST_SINGLE_PRECISION_PENALTY, _MOST_NOISE = 5e-9, 1e-4
_MOST_GAIN_OF_A_STEP = 1e-3  # in those units, and for a large state


def descend(
    ansatz: Assembly, state: Subspace, memory: int = _MEMORY, single_precision: bool = False
) -> Iterator[Subspace]:
    """L-BFGS on `state.value`. Yields the current state after each evaluation, until rounding error stops it.

    The coefficients c are stationary, so a root's gradient is 2 Re Σ_lk c_l* c_k <l|H − E|∂k>.
    """
    if not np.isfinite(state.value):
        return
    refresh = _REFRESH_IF_CHEAP if ansatz.has_cheap_pairs else _REFRESH
    latest, matrices, age = state, np.empty(0), refresh

    def objective(components: Array) -> tuple[Array, Array]:
        nonlocal latest, matrices
        elements = ansatz.among(components, gradient=True)
        floor = state.lowest[0][0] - ansatz.energy_scale
        latest = Subspace.from_elements(components, elements, state.penalty, state.roots, floor, single_precision)
        guess = state.lowest[1][:, 0], state.lowest[0][0] - _MOST_GAIN_OF_A_STEP * ansatz.energy_scale
        latest = replace(latest, guess=guess)
        if age >= refresh:
            matrices = ansatz.species_elements(elements)
        levels, vectors = latest.lowest
        bra = vectors.conj() * (2 / state.roots)
        gradient = elements.gradient(bra @ vectors.T, -(bra * levels) @ vectors.T)
        return np.array([latest.value]), ansatz.tangent(components, gradient.conj())

    minimizer, moved = Minimizer(ansatz, objective, state.components, memory), True
    while not minimizer.stalled[0]:
        if moved and age >= refresh:
            precondition, age = build_preconditioner(ansatz, state, matrices), 0
        age += 1
        if moved := minimizer.advance(precondition, 3 * latest.noise)[0]:
            state = latest
        yield state


def _descend_quickly(ansatz: Assembly, state: Subspace, memory: int, most_noise: float) -> Iterator[Subspace]:
    """`descend`, in single precision for as long as its rounding error is small beside the gains."""
    scale = ansatz.energy_scale
    if ansatz.single_precision and state.penalty >= _LEAST_SINGLE_PRECISION_PENALTY * scale:
        values: deque[float] = deque(maxlen=WINDOW // 2)
        for trial in descend(ansatz.single_precision, state, memory, single_precision=True):
            values.append(trial.value)
            gain = values[0] - values[-1] if len(values) == values.maxlen else np.inf
            if trial.noise > min(gain / 2, most_noise, _MOST_NOISE * scale):
                break
            yield (state := trial)
    yield from descend(ansatz, state, memory)


def relax(run: Run, state: Subspace, steps: int, worthwhile: float = np.inf, rounds: int = 4) -> Subspace:
    """For `steps` evaluations, and for up to so many `rounds` of them while each gains what is `worthwhile`."""
    before = state.value
    for step, state in enumerate(_descend_quickly(run.ansatz, state, _MEMORY, np.inf), 1):  # noqa: B020
        run.record(state)
        if step % steps == 0:
            if before - state.value < worthwhile or step == rounds * steps:
                break
            before = state.value
    return state


def converge(run: Run, state: Subspace, tolerance: float) -> tuple[Subspace, bool]:
    """Relax until a window of steps gains less than `tolerance`, and on while the gains keep collapsing.

    Where growth would gain more, half a window at that rate is enough.
    """
    memory = _MEMORY if tolerance > 1e-7 * run.ansatz.energy_scale else _MEMORY_NEAR_MINIMUM
    before, earlier_gain = state.value, np.inf
    halfway, is_brief = before, favours_growth(run.settings, run.ansatz) and not run.settings.gradient
    for step, state in enumerate(_descend_quickly(run.ansatz, state, memory, tolerance / 2), 1):  # noqa: B020
        run.record(state, milestone=step % (5 * WINDOW) == 0)
        if is_brief and step % (WINDOW // 2) == 0:
            if step >= WINDOW and halfway - state.value < tolerance / 2:
                break
            halfway = state.value
        if step % WINDOW == 0:
            gain = before - state.value
            if gain < tolerance and (gain > earlier_gain / 2 or gain < run.least_penalty(state.value)):
                break
            before, earlier_gain = state.value, gain
        if step >= run.settings.max_iterations or not run.budget.allows_a_step(state):
            return state, earlier_gain < tolerance
    return state, True
