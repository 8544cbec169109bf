"""When to search below a result, how the run goes on from a lower state, and what the result then says."""

from collections.abc import Callable
from dataclasses import replace

from nomagic.ansatz.properties import Properties
from nomagic.pipeline.solve.search_setup import SearchSetup
from nomagic.results.state import Result
from nomagic.solver.run import Stopped
from nomagic.solver.search.lower_state import SearchOutcome
from nomagic.solver.settings import Settings
from nomagic.solver.stages import Start
from nomagic.solver.stop_reason import CUT_SHORT, StopReason

_MOST_MOVES = 6  # to another state, in one run
_FLAT = 1e-5  # in units of the energy scale: if its last components gained less, a state is all but an eigenstate


def should_search(settings: Settings, result: Result, scale: float, from_scratch: bool) -> bool:
    """By default: before any estimate, and when a run that had no start of the user's ends in an eigenstate."""
    if settings.method == "fixed":
        return False
    if settings.search is not None:
        return settings.search
    earlier = [entry.energy for entry in result.history if entry.components < result.components]
    is_stuck = result.stop_reason == StopReason.NOTHING_LEFT or result.history[-1].components < settings.components
    is_stuck = is_stuck or (bool(earlier) and earlier[-1] - result.energy < _FLAT * scale)
    return settings.extrapolate or settings.pt2 or (from_scratch and is_stuck)


def search_below(
    result: Result, set_up: Callable[[Result], SearchSetup], grow: Callable[[Start, int], Result]
) -> Result:
    """Search, and go on from what is found, until nothing lower is.

    `grow` runs from a start, with at least so many components if it is free to choose.
    """
    first = result
    for move in range(_MOST_MOVES + 1):
        setup = set_up(result)
        try:
            outcome = setup.search()
        except Stopped as stop:
            return replace(result, converged=False, stop_reason=stop.reason)
        if outcome.better_start is None or move == _MOST_MOVES:
            break
        sector, components = outcome.better_start
        # Within one sector, only a larger state can part what lies close.
        candidate = grow(setup.build_start(sector, components), 3 * result.components // 2 if sector.known else 0)
        if candidate.stop_reason in CUT_SHORT:
            if _is_lower(candidate, result):
                return candidate
            result = replace(result, converged=False, stop_reason=candidate.stop_reason)
        if not _is_lower(candidate, result):
            break
        result = candidate
    return _record_search(result, outcome, setup.describe(outcome), has_moved=_is_another(result, first))


def _is_lower(candidate: Result, known: Result) -> bool:
    """By the energies, or by estimates that differ beyond their uncertainties."""
    if sum(candidate.energies) < sum(known.energies):
        return True
    if candidate.extrapolated_energy is None or known.extrapolated_energy is None:
        return False
    errors = (candidate.extrapolation_error or 0.0) + (known.extrapolation_error or 0.0)
    return candidate.extrapolated_energy + errors < known.extrapolated_energy


def _is_another(candidate: Result, first: Result) -> bool:
    """And not merely a better form of the same state."""
    if candidate.extrapolated_energy is None or first.extrapolated_energy is None or len(first.energies) > 1:
        return candidate is not first
    return candidate.extrapolated_energy < first.extrapolated_energy - (first.extrapolation_error or 0.0)


def _record_search(result: Result, outcome: SearchOutcome, extent: str, has_moved: bool) -> Result:
    """With the search in words, and with its uncertainties widened."""
    if outcome.better_start is not None:
        finding = "a state that may be lower, which the run could not settle"
    else:
        finding = "a lower state, from which the run went on, and none below that" if has_moved else "no lower state"
    properties: Properties = {"lower_state_search": f"{extent} found {finding}"}
    if result.extrapolations:
        properties["near_ties"] = [tie._asdict() for tie in outcome.ties]
    widened = [
        fit if fit.error is None else replace(fit, error=max(fit.error, least))
        for fit, least in zip(result.extrapolations, outcome.least_errors, strict=False)
    ]
    return replace(result.with_extrapolations(widened), properties=result.properties | properties)
