"""How hard a run tries by default: the cheaper a step, the more polish is worth having.

The cost is counted from sizes, never timed, so that a seed gives the same result on a slow machine and a fast one.
"""

from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

_ROUND_BUDGET = 350_000
_COSTLY = 1.3e6
_LOOSEST = 3e-5


def _cost(run: Run, state: Subspace) -> int:
    """Pairs times the numbers in a component. 50 determinants of hydrogen fluoride in cc-pVDZ come to 475,000."""
    return len(state) * state.components.size * run.ansatz.kets_per_component


def most_rounds(run: Run, state: Subspace) -> int:
    """Local minima matter most when components are few."""
    return min(3, _ROUND_BUDGET // _cost(run, state))


def may_hurry(run: Run, state: Subspace) -> bool:
    """Whether to grow roughly: a projected state ends as low, provided that its final relaxation is a long one.

    Rounds compare minima and an extrapolation uses every size, so both need the care.
    """
    settings = run.settings
    final_cost = _cost(run, state) * (settings.components / len(state)) ** 2
    wants_care = settings.rounds or settings.extrapolate or not settings.relax
    return run.ansatz.kets_per_component > 1 and _ROUND_BUDGET < final_cost < _COSTLY and not wants_care


def tolerance(run: Run, state: Subspace, marginal_gain: float) -> float:
    """Relaxation has a long tail. Follow it until a window gains a small part of what one more component would."""
    share = max(0.5 * min(_cost(run, state) / _COSTLY, 1.0) ** 2.5, 0.04)
    return min(share * min(marginal_gain, 2e-4 * run.ansatz.energy_scale), _LOOSEST * run.ansatz.energy_scale)
