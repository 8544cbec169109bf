"""When a result is put to the search for a lower state, going on from what turns up, and what the result then says."""

from collections.abc import Callable
from dataclasses import replace

from nomagic.ansatz.properties import Properties
from nomagic.pipeline.solve.scout import Scout
from nomagic.results.state import Result
from nomagic.solver.run import Stopped
from nomagic.solver.search.lower_state import SearchOutcome
from nomagic.solver.settings import Settings
from nomagic.solver.stages import Start
from nomagic.solver.stop_reason import CUT_SHORT

_MOST_MOVES = 6  # to another state, in one run
_FLAT = 1e-5  # in units of the energy scale: if its last components gained less, a state is all but an eigenstate


def is_wanted(settings: Settings, result: Result, scale: float, from_scratch: bool) -> bool:
    """By default: before any estimate, and when a run that had no start of the user's ends in an eigenstate."""
    if settings.method == "fixed":
        return False
    if settings.search is not None:
        return settings.search
    earlier = [entry.energy for entry in result.history if entry.components < result.components]
    is_stuck = result.stop_reason == "nothing left to add" or result.history[-1].components < settings.components
    is_stuck = is_stuck or (bool(earlier) and earlier[-1] - result.energy < _FLAT * scale)
    return settings.extrapolate or settings.pt2 or (from_scratch and is_stuck)


def lowest(result: Result, scout_of: Callable[[Result], Scout], grown: Callable[[Start, int], Result]) -> Result:
    """`grown` runs from a start, with at least so many components if it is free to choose."""
    first = result
    for move in range(_MOST_MOVES + 1):
        scout = scout_of(result)
        try:
            verdict = scout.verdict()
        except Stopped as stop:
            return replace(result, converged=False, stop_reason=str(stop))
        if verdict.onward is None or move == _MOST_MOVES:
            break
        # Within one sector, only a larger state can part what lies close.
        other = grown(scout.start_from(*verdict.onward), 3 * result.components // 2 * bool(verdict.onward[0].held))
        if other.stop_reason in CUT_SHORT:
            if _is_lower(other, result):
                return other
            result = replace(result, converged=False, stop_reason=other.stop_reason)
        if not _is_lower(other, result):
            break
        result = other
    return _reported(result, verdict, scout.extent(verdict), has_moved=_is_another(result, first))


def _is_lower(found: Result, known: Result) -> bool:
    """By the energies, or by estimates that differ beyond their uncertainties."""
    if sum(found.energies) < sum(known.energies):
        return True
    if found.extrapolated_energy is None or known.extrapolated_energy is None:
        return False
    errors = (found.extrapolation_error or 0.0) + (known.extrapolation_error or 0.0)
    return found.extrapolated_energy + errors < known.extrapolated_energy


def _is_another(found: Result, first: Result) -> bool:
    """And not merely a better form of the same state."""
    if found.extrapolated_energy is None or first.extrapolated_energy is None or len(first.energies) > 1:
        return found is not first
    return found.extrapolated_energy < first.extrapolated_energy - (first.extrapolation_error or 0.0)


def _reported(result: Result, verdict: SearchOutcome, extent: str, has_moved: bool) -> Result:
    """With the search in words, and with its uncertainties widened."""
    if verdict.onward is not None:
        outcome = "a state that may be lower, which the run could not settle"
    else:
        outcome = "a lower state, from which the run went on, and none below that" if has_moved else "no lower state"
    found: Properties = {"lower_state_search": f"{extent} found {outcome}"}
    if result.extrapolations:
        found["near_ties"] = [tie._asdict() for tie in verdict.ties]
    widened = [
        own if own.error is None else replace(own, error=max(own.error, room))
        for own, room in zip(result.extrapolations, verdict.room, strict=False)
    ]
    return replace(result.with_extrapolations(widened), properties=result.properties | found)
