"""One run in an active space: warm from the state that PySCF hands back, or else cold."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf.fci import cistring, direct_spin1

from nomagic.ansatz.determinants.starts.given import Determinants
from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.pipeline.files import SessionOptions
from nomagic.pipeline.job import Job
from nomagic.pipeline.solve.ground_state import GroundStateTask
from nomagic.pipeline.stages import run_job
from nomagic.results.state import Result
from nomagic.solver.settings import Settings

_NEAR = 0.7  # the overlap above which our last state is a better start than the heaviest determinants of a vector
_EXACT_ENOUGH = 3e-3  # hartree, for the length of (H − E)Ψ. A gradient's error is a small part of it.


@dataclass(frozen=True)
class Request:
    """What a solver's attributes, and the result of its `last` call, ask of the next run."""

    ndet: int
    options: dict[str, Any]
    cold_start: object
    warm_tolerance: float
    last: Result | None


def run(system: Fermions, request: Request, ci0: object, inner: bool) -> Result:
    """An `inner` iteration of CASSCF takes a few steps, with the determinants that there are."""
    start, count, options = _start(system, request, ci0), request.ndet, request.options
    if isinstance(start, DeterminantWavefunction | Result):
        method = "fixed" if options.get("method") == "fixed" else "grow"
        options = {"rounds": 0, "tolerance": request.warm_tolerance} | options | {"method": method}
        if inner:
            count = min(count, start.components if isinstance(start, Result) else len(start))
    if inner:
        options = options | {"max_iterations": 20, "search": False}
    task = GroundStateTask(Settings(count, **options), request.cold_start if start is None else start)
    return run_job(Job(system, task), SessionOptions(max_time=task.settings.max_time))


def given_state(system: Fermions, ci0: object, last: Result | None) -> Any:
    """The first state of `ci0`, if it belongs to this active space.

    Between its iterations, CASSCF puts a flag in the place of any state that is not an array. It stands for the last.
    """
    state = ci0[0] if isinstance(ci0, list | tuple) else ci0
    if isinstance(state, bool):
        state = last.wavefunction if last else None
    size, electrons = system.integrals.size, system.integrals.electrons
    if isinstance(state, DeterminantWavefunction):
        return state if (len(state.metric), state.electrons) == (size, electrons) else None
    if isinstance(state, np.ndarray):
        state = state[0] if state.ndim == 3 else state  # a checkpoint file stacks the states of an average
        if state.size != (length := math.prod(math.comb(size, count) for count in electrons)):
            raise InputError(f"ci0 has {state.size} entries, and the active space {length}")
    return state


def _start(system: Fermions, request: Request, ci0: object) -> Determinants | DeterminantWavefunction | Result | None:
    """None for a cold start."""
    if (ci0[0] if isinstance(ci0, list | tuple) else ci0) is False:  # CASSCF has rotated the orbitals far
        return None
    start, last = given_state(system, ci0, request.last), request.last
    if isinstance(start, np.ndarray):  # from a checkpoint file or the user, or PySCF's step from our last state
        near = given_state(system, True, last)
        is_step = near is not None and abs(near.ravel() @ start.ravel()) > _NEAR * np.linalg.norm(start)
        start = near if is_step else _leading(start, system, max(request.ndet // 4, 1))
    if not isinstance(start, DeterminantWavefunction):
        return start if isinstance(start, Determinants) else None
    if last is not None and len(start) == len(last.wavefunction):
        return replace(last, wavefunctions=(start,))  # which knows the sector and the independent count
    return start


def _leading(vector: Array, system: Fermions, count: int) -> Determinants:
    """The heaviest determinants of a dense CI vector."""
    size = system.integrals.size
    strings = [cistring.gen_occslst(range(size), electrons) for electrons in system.integrals.electrons]
    chosen = np.divmod(np.argsort(-abs(vector.ravel()), kind="stable")[:count], len(strings[1]))
    alpha, beta = (np.eye(size)[lists[rows]].swapaxes(1, 2) for lists, rows in zip(strings, chosen, strict=True))
    return Determinants(alpha, beta)


def require_exact_states(result: Result, system: Fermions, ndet: int) -> None:
    integrals = system.integrals
    shape = integrals.size, integrals.electrons
    vectors = [state.ci_vector() for state in result.wavefunctions]
    tensor = direct_spin1.absorb_h1e(integrals.one_body[0], integrals.two_body.among(np.eye(shape[0])), *shape, 0.5)
    for vector, energy in zip(vectors, result.energies, strict=True):
        residual = direct_spin1.contract_2e(tensor, vector, *shape) - (energy - integrals.constant) * vector
        if (length := np.linalg.norm(residual)) > _EXACT_ENOUGH:
            raise InputError(
                "the response of the CI vector, which mc.newton() and the gradient of one state of an average use, "
                f"needs states that are exact in the active space. With {ndet} determinants the residual is "
                f"{length:.1e}: use more"
            )
