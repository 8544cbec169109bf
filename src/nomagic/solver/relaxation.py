"""Minimise the energy over all components at once, solving for the coefficients at every point."""

from collections.abc import Iterator

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.lbfgs import Minimizer
from nomagic.solver.preconditioner import build_preconditioner
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

WINDOW = 20  # steps over which progress is judged
# The valleys are long and curved, so old curvature misleads: six pairs descend twice as fast as thirty.
_MEMORY = 6
_MEMORY_NEAR_MINIMUM = 40
_REFRESH = 10  # steps between preconditioners


def descend(ansatz: Assembly, state: Subspace, memory: int = _MEMORY) -> Iterator[Subspace]:
    """Yield the current state after each evaluation, until rounding error stops all progress."""
    if not np.isfinite(state.value):
        return
    latest, matrices, age = state, np.empty(0), _REFRESH

    def objective(components: Array) -> tuple[Array, Array]:
        nonlocal latest, matrices
        elements = ansatz.among(components, gradient=True)
        floor = state.lowest[0][0] - ansatz.energy_scale
        latest = Subspace.of(components, elements, state.penalty, state.roots, floor)
        if age >= _REFRESH:
            matrices = ansatz.species_elements(elements)
        levels, vectors = latest.lowest
        bra = vectors.conj() * (2 / state.roots)
        gradient = elements.gradient(bra @ vectors.T, -(bra * levels) @ vectors.T)
        return np.array([latest.value]), ansatz.tangent(components, gradient.conj())

    minimizer, moved = Minimizer(ansatz, objective, state.components, memory), True
    while not minimizer.stalled[0]:
        if moved and age >= _REFRESH:
            precondition, age = build_preconditioner(ansatz, state, matrices), 0
        age += 1
        if moved := minimizer.advance(precondition)[0]:
            state = latest
        yield state


def relax(run: Run, state: Subspace, steps: int, worthwhile: float = np.inf, rounds: int = 4) -> Subspace:
    """For `steps` evaluations, and for up to so many `rounds` of them while each gains what is `worthwhile`."""
    before = state.value
    for step, state in enumerate(descend(run.ansatz, state), 1):  # noqa: B020
        run.record(state)
        if step % steps == 0:
            if before - state.value < worthwhile or step == rounds * steps:
                break
            before = state.value
    return state


def converge(run: Run, state: Subspace, tolerance: float) -> tuple[Subspace, bool]:
    """Relax until a window of steps gains less than `tolerance`, and on while the gains keep collapsing."""
    memory = _MEMORY if tolerance > 1e-7 * run.ansatz.energy_scale else _MEMORY_NEAR_MINIMUM
    before, earlier_gain = state.value, np.inf
    for step, state in enumerate(descend(run.ansatz, state, memory), 1):  # noqa: B020
        run.record(state, milestone=step % (5 * WINDOW) == 0)
        if step % WINDOW == 0:
            gain = before - state.value
            if gain < tolerance and (gain > earlier_gain / 2 or gain < run.least_penalty(state.value)):
                break
            before, earlier_gain = state.value, gain
        if step >= run.settings.max_iterations:
            return state, earlier_gain < tolerance
    return state, True
