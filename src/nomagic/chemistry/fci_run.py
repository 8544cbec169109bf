"""One run in an active space: warm from the state that PySCF hands back, or else cold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf.fci import cistring

from nomagic.ansatz.determinants.starts.given import Determinants
from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.shell import Shell, calculate
from nomagic.solver.settings import Settings
from nomagic.workflow.result import Result


@dataclass(frozen=True)
class Request:
    """What a solver's attributes, and the result of its `last` call, ask of the next run."""

    ndet: int
    options: dict[str, Any]
    cold_start: Any
    warm_tolerance: float
    last: Result | None


def run(system: Fermions, request: Request, ci0: Any, inner: bool) -> Result:
    """An `inner` iteration of CASSCF takes a few steps, with the determinants that there are."""
    start, count, options = _start(system, request, ci0), request.ndet, request.options
    if isinstance(start, DeterminantWavefunction | Result):
        method = "fixed" if options.get("method") == "fixed" else "grow"
        options = {"rounds": 0, "tolerance": request.warm_tolerance} | options | {"method": method}
        if inner:
            count = min(count, start.components if isinstance(start, Result) else len(start))
    if inner:
        options = options | {"max_iterations": 20}
    settings = Settings(count, **options)
    return calculate(
        system, settings, Shell(max_time=settings.max_time), request.cold_start if start is None else start
    )


def _start(system: Fermions, request: Request, ci0: Any) -> Determinants | DeterminantWavefunction | Result | None:
    """What `ci0` gives to start from, if it belongs to this active space."""
    start, last = ci0[0] if isinstance(ci0, list | tuple) else ci0, request.last
    if isinstance(start, np.ndarray):  # from a checkpoint file, or PySCF's step from our last state
        start = last.wavefunction if last else _leading(start, system, max(request.ndet // 4, 1))
    if not isinstance(start, DeterminantWavefunction):
        return start if isinstance(start, Determinants) else None
    if (len(start.metric), start.electrons) != (system.integrals.size, system.integrals.electrons):
        return None
    if last is not None and len(start) == len(last.wavefunction):
        return replace(last, wavefunctions=(start,))  # which knows the sector and the independent count
    return start


def _leading(vector: Array, system: Fermions, count: int) -> Determinants:
    """The heaviest determinants of a dense CI vector."""
    size = system.integrals.size
    strings = [cistring.gen_occslst(range(size), own) for own in system.integrals.electrons]
    if vector.size != len(strings[0]) * len(strings[1]):
        raise InputError(f"ci0 has {vector.size} entries, and the active space {len(strings[0]) * len(strings[1])}")
    chosen = np.divmod(np.argsort(-abs(vector.ravel()), kind="stable")[:count], len(strings[1]))
    alpha, beta = (np.eye(size)[own[rows]].swapaxes(1, 2) for own, rows in zip(strings, chosen, strict=True))
    return Determinants(alpha, beta)
