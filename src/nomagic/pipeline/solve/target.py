"""Growing to a wanted accuracy: whether an estimate is certain enough, and which size to try next."""

from dataclasses import replace

from nomagic.results.state import Result
from nomagic.solver.estimate.gaps import next_size
from nomagic.solver.stop_reason import CUT_SHORT, StopReason
from nomagic.wording import plain


def uncertainty(result: Result) -> float | None:
    """The largest of the roots' estimates. None if one of them has none."""
    errors = [estimate.error for estimate in result.extrapolations if estimate.error is not None]
    return max(errors) if len(errors) == len(result.energies) else None


def is_met(result: Result, target: float) -> bool:
    return (error := uncertainty(result)) is not None and error <= target


def next_size_for(result: Result, target: float) -> int:
    error = uncertainty(result)
    return 2 * result.components if error is None else next_size(result.components, error / target)


def with_verdict(result: Result, target: float, limit: StopReason) -> Result:
    """With whether the target is met. `limit` is what stopped the growth, if the run was not cut short."""
    met = is_met(result, target) and result.stop_reason not in CUT_SHORT and limit != StopReason.UNFINISHED
    result = replace(result, properties=result.properties | {"target_error": target, "target_met": met})
    return result if met or result.stop_reason in CUT_SHORT else replace(result, converged=False, stop_reason=limit)


def shortfall(result: Result, target: float) -> str:
    error, unit = uncertainty(result), " Ha" * (result.unit == "hartree")
    reached = (
        "there is no estimate yet" if error is None else f"the uncertainty is {plain(float(f'{error:.2g}'))}{unit}"
    )
    return (
        f"the target error of {plain(target)}{unit} was not met ({result.stop_reason}): with {result.components} "
        f"components {reached}"
    )
