"""A result as the solver holds it, so that work on it can go on."""

import numpy as np

from nomagic.ansatz.system import Workspace
from nomagic.results.state import Result
from nomagic.solver.assembly import Assembly
from nomagic.solver.run import Solution


def as_solution(result: Result, workspace: Workspace, ansatz: Assembly) -> Solution:
    """The result's independent components and their coefficients, for the projected `ansatz` that it came from."""
    components = ansatz.normalize(workspace.independent(result.wavefunction, result.components))
    columns = np.array([state.coefficients[: result.components] for state in result.wavefunctions]).T
    columns = columns if np.iscomplexobj(components) else columns.real  # only the images can be complex
    norms = np.vecdot(columns.T, (ansatz.among(components).overlap @ columns).T).real
    return Solution(
        components,
        columns / np.sqrt(norms),
        np.array(result.energies),
        result.converged,
        result.stop_reason,
        result.history,
        extrapolations=result.extrapolations,
    )
