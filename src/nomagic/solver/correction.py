"""The stage after relaxation: the second-order correction of each root, and the extrapolation of a series of sizes."""

from collections.abc import Sequence
from dataclasses import replace

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.extrapolation import Extrapolation, VariancePoint, beside_the_lowest, extrapolate
from nomagic.solver.growth import PENALTY, prune
from nomagic.solver.run import Monitor, Run, Solution, Stopped
from nomagic.solver.second_order import second_order
from nomagic.solver.settings import Settings

_POINTS = 3  # of a series, each with half the components of the last
_NEAR = 0.3  # a size that is known serves for one within this share of it

Series = list[tuple[VariancePoint, float | None]]  # one root's points, each with its E₂


def correct(
    ansatz: Assembly, settings: Settings, monitor: Monitor, solution: Solution, mixing: Sequence[float]
) -> Solution:
    """Add what `pt2` and `extrapolate` ask for. The points of any `extrapolations` that it has are used again.

    `mixing` is that of `extrapolate`, for each root.
    """
    run = Run(ansatz, settings, replace(monitor, improved=None), ())
    try:
        if settings.extrapolate:
            solution = replace(solution, extrapolations=_extrapolations(run, solution, mixing))
        if settings.pt2:
            found = _measured(run, solution.components, solution.coefficients, solution.energies, rough=False)
            solution = replace(solution, corrections=tuple(correction for _, correction in found))
    except Stopped as stop:
        return replace(solution, converged=False, stop_reason=str(stop))
    return solution


def _extrapolations(run: Run, solution: Solution, mixing: Sequence[float]) -> tuple[Extrapolation, ...]:
    """Smaller states come from the growth. A warm start has none, and gets them by pruning."""
    size, roots = len(solution.components), run.settings.roots
    rows = [_measured(run, solution.components, solution.coefficients, solution.energies, rough=True)]
    measured = {
        row[0][0].components: row
        for row in _rows(solution.extrapolations)
        if row[0][0].components < size
        and all((old is None) == (new is None) for (_, old), (_, new) in zip(row, rows[0], strict=True))
    }
    grown, last = {len(components): components for components in solution.smaller}, solution.components
    while len(rows) < _POINTS and (size := rows[-1][0][0].components // 2) >= roots:
        near = [known for known in measured if abs(known - size) <= 2 * _NEAR * size]
        if near:
            rows.append(measured.pop(min(near, key=lambda known: abs(known - size))))
            continue
        near = [known for known in grown if abs(known - size) <= _NEAR * size and known >= roots]
        last = grown[min(near, key=lambda known: abs(known - size))] if near else last
        run.stage = "prune"
        state = prune(run, run.spanned_by(last, PENALTY * run.ansatz.energy_scale), len(last) if near else size)
        if len(state.energies) < roots:
            break
        energies, coefficients = run.final_states(state)
        rows.append(_measured(run, last := state.components, coefficients, energies, rough=True))
    lowest, *higher = (
        extrapolate([point for point, _ in series], [value for _, value in series], run.ansatz, own)
        for series, own in zip(zip(*rows[::-1], strict=True), mixing, strict=True)
    )
    return lowest, *(beside_the_lowest(root, lowest) for root in higher)


def _rows(extrapolations: tuple[Extrapolation, ...]) -> list[Series]:
    """For each size, its point of every root."""
    by_root = [zip(own.points, own.corrections or [None] * len(own.points), strict=True) for own in extrapolations]
    return [list(row) for row in zip(*by_root, strict=True)]


def _measured(run: Run, components: Array, coefficients: Array, energies: Array, rough: bool) -> Series:
    def check() -> None:
        run.report("correct", len(components), float(energies[0]))

    found: Series = []
    for root, (column, energy) in enumerate(zip(coefficients.T, energies.tolist(), strict=True)):
        variance, correction = second_order(
            run.ansatz.unsteered or run.ansatz, components, column, energy, rough, check, excited=rough and root > 0
        )
        found.append((VariancePoint(len(components), energy, variance), correction))
    return found
