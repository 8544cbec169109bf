"""The stage after relaxation: the second-order correction of each root, and the extrapolation of a series of sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.effort import RELAXATION_STEPS, STEPS_TO_SETTLE
from nomagic.solver.estimate.extrapolation import Extrapolation, VariancePoint, beside_the_lowest, extrapolate
from nomagic.solver.estimate.second_order import measure
from nomagic.solver.optimise.growth import PENALTY, prune
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings

_POINTS = 3  # of a series, each with half the components of the last
_NEAR = 0.3  # a size that is known serves for one within this share of it


class _Point(NamedTuple):
    point: VariancePoint
    correction: float | None
    level_shift: float = 0.0


Row = list[_Point]  # of one size, for each root


def correct(
    ansatz: Assembly, settings: Settings, monitor: Monitor, solution: Solution, mixing: Sequence[float]
) -> Solution:
    """Add what `pt2` and `extrapolate` ask for. The points of any `extrapolations` that it has are used again.

    `mixing` is that of `extrapolate`, for each root.
    """
    run = Run(ansatz, settings, replace(monitor, improved=None), ())
    try:
        for extrapolations in _extrapolations(run, solution, mixing) if settings.extrapolate else ():
            solution = replace(solution, extrapolations=extrapolations)
        if settings.pt2:
            found = _measured(
                run, solution.components, solution.coefficients, solution.energies, single_precision=False
            )
            solution = replace(solution, corrections=tuple(point.correction for point in found))
    except Stopped as stop:
        return replace(solution, converged=False, stop_reason=str(stop))
    return solution


def _extrapolations(run: Run, solution: Solution, mixing: Sequence[float]) -> Iterator[tuple[Extrapolation, ...]]:
    """Ever better ones, so that a run which is stopped keeps the last. The series reaches down until it has a trend."""

    def along(rows: list[Row]) -> tuple[Extrapolation, ...]:
        lowest, *higher = (
            extrapolate(points, corrections, run.ansatz, own, elevations[-1] if run.ansatz.single_precision else None)
            for series, own in zip(zip(*rows, strict=True), mixing, strict=True)
            for points, corrections, elevations in [zip(*series, strict=True)]
        )
        return lowest, *(beside_the_lowest(root, lowest) for root in higher)

    smaller = _smaller_rows(run, solution)
    rows = list(islice(smaller, _POINTS - 1))[::-1]
    if len(rows) > 1 and not solution.extrapolations:
        yield along(rows)
    rows.append(_measured(run, solution.components, solution.coefficients, solution.energies, single_precision=True))
    yield (found := along(rows))
    while any(own.energy is None for own in found) and (row := next(smaller, None)):
        rows.insert(0, row)
        yield (found := along(rows))


def _smaller_rows(run: Run, solution: Solution) -> Iterator[Row]:
    """Of half the size, a quarter, and so on. They come from the growth; a warm start gets them by pruning."""
    size, roots = len(solution.components), run.settings.roots
    known = (row for row in _rows(solution.extrapolations) if row[0].point.components < size)
    has_corrections = run.ansatz.mean_field_of is not None
    measured = {row[0].point.components: row for row in known if (row[0].correction is not None) == has_corrections}
    grown, last = {len(components): components for components in solution.smaller}, solution.components
    while (half := size // 2) >= roots:
        if near := [known for known in measured if abs(known - half) <= 2 * _NEAR * half and known < size]:
            yield measured[size := min(near, key=lambda known: abs(known - half))]
            continue
        near = [known for known in grown if abs(known - half) <= _NEAR * half and known >= roots]
        last = grown[min(near, key=lambda known: abs(known - half))] if near else last
        run.stage = "prune"
        state = prune(run, run.spanned_by(last, PENALTY * run.ansatz.energy_scale), len(last) if near else half)
        if len(state.energies) < roots:
            return
        if (
            run.ansatz.single_precision and roots == 1
        ):  # in a large space, a state that is less relaxed lies off the line
            run.stage = "correct"
            state = relax(run, state, STEPS_TO_SETTLE - RELAXATION_STEPS)
        energies, coefficients = run.final_states(state)
        size, last = len(state), state.components
        yield _measured(run, last, coefficients, energies, single_precision=True)


def _rows(extrapolations: tuple[Extrapolation, ...]) -> list[Row]:
    by_root = [map(_Point, own.points, own.corrections or [None] * len(own.points)) for own in extrapolations]
    return [list(row) for row in zip(*by_root, strict=True)]


def _measured(run: Run, components: Array, coefficients: Array, energies: Array, single_precision: bool) -> Row:
    def check() -> None:
        run.report("correct", len(components), float(energies[0]))

    found, ansatz = [], run.ansatz.unsteered or run.ansatz
    for root, (column, energy) in enumerate(zip(coefficients.T, energies.tolist(), strict=True)):
        own = measure(
            ansatz, components, column, energy, single_precision, check, excited=single_precision and root > 0
        )
        found.append(_Point(VariancePoint(len(components), energy, own.variance), own.correction, own.level_shift))
    return found
