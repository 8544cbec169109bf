"""The panels of a scan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nomagic.arrays import Array
from nomagic.report.plots.style import ESTIMATE, Panel, math_label


def of_a_scan(result: Any) -> tuple[str, list[Panel]]:
    found, curve, reference = result.to_dict(), _curve(result), _column(result, "reference_energy")
    # A shallow well is invisible beside the mean field, and only then gets a panel of its own.
    shallow = 0 < _span(curve) < 0.1 * _span(np.r_[curve, reference])
    panels: list[Panel] = [_curves, *[_well] * shallow, *[_spins] * (_span(_column(result, "s2")) > 0.05), _differences]
    return f"{_name(found)}: up to {result.settings.components} determinants a point", panels


def of_state_curves(result: Any) -> tuple[str, list[Panel]]:
    return _name(result.to_dict()), [_states_along, _gaps_along]


def _name(found: dict[str, Any]) -> str:
    return found["formula"] + f", charge {found['charge']:+}" * bool(found["charge"]) + f", {found['basis']}"


def _states_along(result: Any, axes: Axes) -> None:
    _followed(result, axes, "relative")
    axes.set_ylabel("Energy above the lowest point (eV)")


def _gaps_along(result: Any, axes: Axes) -> None:
    _followed(result, axes, "excitation")
    axes.set_ylabel("Energy above the lowest state at each point (eV)")


def _followed(result: Any, axes: Axes, key: str) -> None:
    found, drawn = result.to_dict(), []
    for number, name in enumerate(found["curves"]):
        rows = sorted(
            (point["value"], state[f"{key}_ev"], state[f"{key}_error_ev"])
            for point in found["points"]
            for state in point["states"]
            if state["curve"] == number
        )
        if rows not in drawn:  # as a degenerate partner's are
            drawn.append(rows)
            label = math_label(name) if key == "relative" else None
            values, energies, errors = np.array(rows).T
            axes.errorbar(values, energies, errors, fmt="o-", markersize=3, capsize=2, label=label)
    axes.set_xlabel(result.label)


def _curves(result: Any, axes: Axes) -> None:
    values, estimates = _column(result, "value"), _column(result, "extrapolated_energy")
    axes.plot(values, _column(result, "reference_energy"), ":", color="0.4", label="mean field")
    axes.plot(values, _column(result, "local_energy"), "o", markersize=5, fillstyle="none", label="each geometry alone")
    axes.plot(values, _column(result, "union_energy"), ".-", markersize=4, label="nuclear union")
    if np.isfinite(estimates).any():
        errors, label = _column(result, "extrapolation_error"), "estimate, not a bound"
        axes.errorbar(values, estimates, errors, fmt=f"{ESTIMATE}s--", markersize=3, capsize=3, label=label)
    axes.set(xlabel=result.label, ylabel="Energy (hartree)")


def _differences(result: Any, axes: Axes) -> None:
    """The curves lie too close to tell apart on their own scale."""
    values, estimates = _column(result, "value"), _column(result, "extrapolated_energy")
    has_estimates = np.isfinite(estimates).any()
    base, name = (estimates, "estimate") if has_estimates else (_column(result, "union_energy"), "union")
    local = 1e3 * (_column(result, "local_energy") - base)
    axes.plot(values, local, "o", markersize=5, fillstyle="none", label="each geometry alone")
    if has_estimates:
        union, errors = 1e3 * (_column(result, "union_energy") - base), 1e3 * _column(result, "extrapolation_error")
        axes.plot(values, union, ".-", markersize=4, label="nuclear union")
        axes.errorbar(values, 0 * values, errors, fmt=f"{ESTIMATE}s--", markersize=3, capsize=3, label="estimate")
    axes.set(xlabel=result.label, ylabel=f"Energy above the {name} (millihartree)")


def _well(result: Any, axes: Axes) -> None:
    curve = _curve(result)
    factor, unit = (1e6, "microhartree") if _span(curve) < 1e-3 else (1e3, "millihartree")
    axes.plot(_column(result, "value"), factor * (curve - curve[np.isfinite(curve)][-1]), "C1.-", markersize=4)
    axes.set(xlabel=result.label, ylabel=f"Energy relative to the last point ({unit})")


def _spins(result: Any, axes: Axes) -> None:
    axes.plot(_column(result, "value"), _column(result, "s2"), "C2.-")
    axes.set(xlabel=result.label, ylabel="⟨S²⟩")


def _column(scan: Any, name: str) -> Array:
    return np.array([getattr(point, name) for point in sorted(scan.points, key=lambda point: point.value)], dtype=float)


def _curve(scan: Any) -> Array:
    union = _column(scan, "union_energy")
    return union if np.isfinite(union).any() else _column(scan, "local_energy")


def _span(values: Array) -> float:
    return float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
