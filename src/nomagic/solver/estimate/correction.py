"""The stage after relaxation: the second-order correction of each root, and the extrapolation of a series of sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from typing import NamedTuple

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.effort import RELAXATION_STEPS, steps_to_settle
from nomagic.solver.estimate.extrapolation import Extrapolation, VariancePoint, adjust_higher_root, extrapolate
from nomagic.solver.estimate.second_order import second_order
from nomagic.solver.optimise.growth import prune
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.settings import Settings

_POINTS = 3  # of a series, each with half the components of the last
_NEAR = 0.3  # a size that is known serves for one within this share of it


class _Point(NamedTuple):
    point: VariancePoint
    correction: float | None
    relative_shift: float = 0.0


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
            row = _measure(run, solution.components, solution.coefficients, solution.energies, coarse=False)
            solution = replace(solution, corrections=tuple(point.correction for point in row))
    except Stopped as stop:
        return replace(solution, converged=False, stop_reason=stop.reason)
    return solution


def _extrapolations(run: Run, solution: Solution, mixing: Sequence[float]) -> Iterator[tuple[Extrapolation, ...]]:
    """Ever better ones, so that a run which is stopped keeps the last. The series reaches down until it has a trend."""

    def fit(series: Sequence[_Point], mixing: float) -> Extrapolation:
        points, corrections, shifts = zip(*series, strict=True)
        return extrapolate(points, corrections, run.ansatz, mixing, shifts[-1] if run.ansatz.single_precision else None)

    def fit_all(rows: list[Row]) -> tuple[Extrapolation, ...]:
        lowest, *higher = (fit(*root) for root in zip(zip(*rows, strict=True), mixing, strict=True))
        return lowest, *(adjust_higher_root(root, lowest) for root in higher)

    smaller = _smaller_rows(run, solution)
    rows = list(islice(smaller, _POINTS - 1))[::-1]
    if len(rows) > 1 and not solution.extrapolations:
        yield fit_all(rows)
    rows.append(_measure(run, solution.components, solution.coefficients, solution.energies, coarse=True))
    yield (fits := fit_all(rows))
    while any(root.energy is None for root in fits) and (row := next(smaller, None)):
        rows.insert(0, row)
        yield (fits := fit_all(rows))


def _smaller_rows(run: Run, solution: Solution) -> Iterator[Row]:
    """Of half the size, a quarter, and so on. They come from the growth; a warm start gets them by pruning."""
    size, roots = len(solution.components), run.settings.roots
    series = [map(_Point, fit.points, fit.corrections or repeat(None)) for fit in solution.extrapolations]
    known = (list(row) for row in zip(*series, strict=True) if row[0].point.components < size)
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
        state = prune(run, run.spanned_by(last, run.ansatz.penalty), len(last) if near else half)
        if len(state.energies) < roots:
            return
        if run.ansatz.single_precision and roots == 1:  # in a large space, a less relaxed state lies off the line
            run.stage = "correct"
            state = relax(run, state, steps_to_settle(run.settings, run.ansatz) - RELAXATION_STEPS)
        energies, coefficients = run.final_states(state)
        size, last = len(state), state.components
        yield _measure(run, last, coefficients, energies, coarse=True)


def _measure(run: Run, components: Array, coefficients: Array, energies: Array, coarse: bool) -> Row:
    check = partial(run.report, "correct", len(components), float(energies[0]))
    row, ansatz = [], run.ansatz.unsteered or run.ansatz
    for root, (column, energy) in enumerate(zip(coefficients.T, energies.tolist(), strict=True)):
        is_excited = coarse and root > 0
        variance, correction, shift = second_order(ansatz, components, column, energy, coarse, check, is_excited)
        row.append(_Point(VariancePoint(len(components), energy, variance), correction, shift))
    return row
