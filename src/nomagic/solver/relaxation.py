"""Minimise the energy over all components at once, solving for the coefficients at every point."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from nomagic.arrays import Array
from nomagic.solver.lbfgs import Minimizer, Preconditioner
from nomagic.solver.protocol import Ansatz
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

WINDOW = 20  # steps over which progress is judged
# The valleys are long and curved, so old curvature misleads: six pairs descend twice as fast as thirty.
_MEMORY = 6
_MEMORY_NEAR_MINIMUM = 40
_REFRESH = 10  # steps between preconditioners
_DAMPING = 8e-3


def descend(ansatz: Ansatz, state: Subspace, memory: int = _MEMORY) -> Iterator[Subspace]:
    """Yield the current state after each evaluation, until rounding error stops all progress."""
    if not np.isfinite(state.value):
        return
    latest = state

    def objective(components: Array) -> tuple[Array, Array]:
        nonlocal latest
        elements = ansatz.bras(components).elements(components, gradient=True)
        floor = state.lowest[0][0] - ansatz.energy_scale
        latest = Subspace.of(components, elements, state.penalty, state.roots, floor)
        levels, vectors = latest.lowest
        bra = vectors.conj() * (2 / state.roots)
        gradient = elements.gradient(bra @ vectors.T, -(bra * levels) @ vectors.T)
        return np.array([latest.value]), ansatz.tangent(components, gradient.conj())

    minimizer = Minimizer(ansatz, objective, state.components, memory)
    while True:
        precondition = _preconditioner(ansatz, state)
        for _ in range(_REFRESH):
            if minimizer.advance(precondition)[0]:
                state = latest
            yield state
            if minimizer.stalled[0]:
                return


def relax(run: Run, state: Subspace, steps: int) -> Subspace:
    for _, state in zip(range(steps), descend(run.ansatz, state), strict=False):  # noqa: B020
        run.record(state)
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


def _preconditioner(ansatz: Ansatz, state: Subspace) -> Preconditioner:
    """Invert a model Hessian in which a move excites each eigenstate of the subspace by the move's own energy.

    Components overlap strongly, so opposite moves of two of them hardly change the state. The model knows that. Its
    damping, linear in |c|, stands for the coupling of a component's second derivative to the residual.
    """
    levels, vectors = state.lowest
    density = vectors.conj() @ vectors.T / len(levels)
    metric = density * state.overlap + np.diag(_DAMPING * (0.03 + np.sqrt(density.diagonal().real)))
    gaps, modes = scipy.linalg.eigh(density * state.shifted(levels[0]), metric, check_finite=False)
    compliance = 0.5 / (np.maximum(gaps, 0)[:, None] + ansatz.generator_energies())

    def precondition(components: Array, gradient: Array) -> Array:
        amplitudes = modes.conj().T @ ansatz.to_generators(components, gradient)
        return ansatz.from_generators(components, modes @ (compliance * amplitudes))

    return precondition
