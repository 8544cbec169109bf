"""`evolve`: imaginary-time steps G = 1 − dτ(H − E), each compressed by orthogonal matching pursuit."""

import numpy as np

from nomagic.aliases import Array
from nomagic.linalg import orthogonaliser
from nomagic.solver.optimise.pursuit import CANDIDATES, draw_starts, energy_objective, minimise, overlap_objective
from nomagic.solver.run import Run
from nomagic.solver.subspace import DEPENDENT, Subspace

_PURSUIT_STEPS = 30
_PATIENCE = 5  # steps without a new lowest energy: the compression loses as much as a step gains


def safe_time_step(run: Run, state: Subspace) -> float:
    """Half the limit of stability, 2/(E_max − E_0), with both ends estimated variationally."""
    ansatz = run.ansatz
    starts = draw_starts(run, state.components, state.lowest[1], CANDIDATES)
    objectives = [energy_objective(ansatz, state.value, state.penalty, sign) for sign in (1, -1)]
    extremes = [minimise(run, objective, starts, 2 * _PURSUIT_STEPS, 1e-4)[0] for objective in objectives]
    levels = run.spanned_by(np.concatenate([state.components, *extremes]), 0.0).spectrum[0]
    return 1 / max(levels[-1] - levels[0], 1e-3 * ansatz.energy_scale)


def propagate(
    run: Run, components: Array, coefficients: Array, energy: float, time_step: float, enough: float = -np.inf
) -> tuple[Subspace, Array, float]:
    """Fit G|Ψ> one component at a time, never forming it. Returns the span, the fit with norm 1, and its energy.

    The fit ends when the residual is negligible, when the count is reached, or when its energy is below `enough`.
    """
    ansatz, settings = run.ansatz, run.settings
    source = ansatz.bras(components)
    of_hamiltonian, of_overlap = -time_step * coefficients, (1 + time_step * energy) * coefficients
    chosen, fit = components[:0], coefficients[:0]
    while len(chosen) < settings.components:
        bras = ansatz.bras(np.concatenate([components, chosen]))
        objective = overlap_objective(ansatz, bras, np.r_[of_hamiltonian, 0 * fit], np.r_[of_overlap, -fit])
        starts = draw_starts(run, components, coefficients, CANDIDATES)
        if len(chosen) < len(components):
            starts[0] = components[len(chosen)]  # the last fit's choice is often nearly right
        candidates, values = minimise(run, objective, starts, _PURSUIT_STEPS, 1e-4)
        if len(chosen) and np.exp(-values[0] / 2) < settings.fit_tolerance:
            break
        chosen = np.concatenate([chosen, candidates[:1]])
        state = run.spanned_by(chosen, run.least_penalty(energy))
        cross = source.elements(chosen)
        target = cross.hamiltonian.conj().T @ of_hamiltonian + cross.overlap.conj().T @ of_overlap
        span = orthogonaliser(state.overlap, DEPENDENT, relative=True)
        fit = span @ (span.conj().T @ target)  # S c = v
        norm = np.vdot(fit, state.overlap @ fit).real
        new_energy = float(np.vdot(fit, state.hamiltonian @ fit).real / norm)
        if new_energy < enough:
            break
    return state, fit / np.sqrt(norm), new_energy


def evolve(run: Run, state: Subspace) -> tuple[Subspace, bool]:
    """Returns the span of the best step, and whether the energy became stationary."""
    settings, scale = run.settings, run.ansatz.energy_scale
    run.stage = "evolve"
    time_step = settings.time_step or safe_time_step(run, state)
    coefficients, energy = state.lowest[1][:, 0], float(state.energies[0])
    best, lowest, idle = state, np.inf, 0
    for step in range(settings.time_steps):
        # The last step takes every component that it may, since relaxation adds none.
        early_stop = settings.sufficient_decrease if step + 1 < settings.time_steps else None
        before, enough = energy, -np.inf if early_stop is None else energy - early_stop
        state, coefficients, energy = propagate(run, state.components, coefficients, energy, time_step, enough)
        run.record(state, milestone=True)
        best = min(state, best, key=lambda candidate: candidate.value)
        if abs(before - energy) < (settings.tolerance or 1e-10 * scale):
            return best, True
        lowest, idle = (state.value, 0) if state.value < lowest - 1e-9 * scale else (lowest, idle + 1)
        if idle == _PATIENCE:
            break
    return best, False
