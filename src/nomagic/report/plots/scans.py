"""The panels of a scan."""

import numpy as np
from matplotlib.axes import Axes

from nomagic.aliases import Array, JsonObject
from nomagic.report.plots.style import ESTIMATE, Panel, gather, typeset_term
from nomagic.report.quantities import follow_curve

_CURVES = ("value", "local_energy", "union_energy", "extrapolated_energy", "extrapolation_error")


def choose_panels(record: JsonObject) -> list[Panel]:
    curve, (reference, spin_squares) = _best_curve(record), _columns(record, "reference_energy", "s2")
    # A shallow well is invisible beside the mean field, and only then gets a panel to itself.
    is_shallow = 0 < _span(curve) < 0.1 * _span(np.r_[curve, reference])
    return [_draw_curves, *[_draw_well] * is_shallow, *[_draw_spins] * (_span(spin_squares) > 0.05), _draw_differences]


def draw_states(key: str, record: JsonObject, axes: Axes) -> None:
    """The curves of several states. `key` is "relative" or "excitation"."""
    drawn = []
    for curve, name in enumerate(record["curves"]):
        pairs = zip(record["points"], follow_curve(record, curve), strict=True)
        rows = sorted((point["value"], state[f"{key}_ev"], state[f"{key}_error_ev"]) for point, state in pairs if state)
        if rows not in drawn:  # as a degenerate partner's are
            drawn.append(rows)
            label = typeset_term(name) if key == "relative" else None
            values, energies, errors = np.array(rows).T
            axes.errorbar(values, energies, errors, fmt="o-", markersize=3, capsize=2, label=label)
    zero = "point" if key == "relative" else "state at each point"
    axes.set(xlabel=record["coordinate"], ylabel=f"Energy above the lowest {zero} (eV)")


def _draw_curves(record: JsonObject, axes: Axes) -> None:
    values, local, union, estimates, errors, reference = _columns(record, *_CURVES, "reference_energy")
    axes.plot(values, reference, ":", color="0.4", label="mean field")
    axes.plot(values, local, "o", markersize=5, fillstyle="none", label="each geometry alone")
    axes.plot(values, union, ".-", markersize=4, label="nuclear union")
    if np.isfinite(estimates).any():
        label = "estimate, not a bound"
        axes.errorbar(values, estimates, errors, fmt=f"{ESTIMATE}s--", markersize=3, capsize=3, label=label)
    axes.set(xlabel=record["coordinate"], ylabel="Energy (hartree)")


def _draw_differences(record: JsonObject, axes: Axes) -> None:
    """The curves lie too close to tell apart on the scale of the energies."""
    values, local, union, estimates, errors = _columns(record, *_CURVES)
    has_estimates = np.isfinite(estimates).any()
    base, name = (estimates, "estimate") if has_estimates else (union, "union")
    axes.plot(values, 1e3 * (local - base), "o", markersize=5, fillstyle="none", label="each geometry alone")
    if has_estimates:
        axes.plot(values, 1e3 * (union - base), ".-", markersize=4, label="nuclear union")
        axes.errorbar(values, 0 * values, 1e3 * errors, fmt=f"{ESTIMATE}s--", markersize=3, capsize=3, label="estimate")
    axes.set(xlabel=record["coordinate"], ylabel=f"Energy above the {name} (millihartree)")


def _draw_well(record: JsonObject, axes: Axes) -> None:
    curve = _best_curve(record)
    factor, unit = (1e6, "microhartree") if _span(curve) < 1e-3 else (1e3, "millihartree")
    axes.plot(*_columns(record, "value"), factor * (curve - curve[np.isfinite(curve)][-1]), "C1.-", markersize=4)
    axes.set(xlabel=record["coordinate"], ylabel=f"Energy relative to the last point ({unit})")


def _draw_spins(record: JsonObject, axes: Axes) -> None:
    axes.plot(*_columns(record, "value", "s2"), "C2.-")
    axes.set(xlabel=record["coordinate"], ylabel="⟨S²⟩")


def _columns(record: JsonObject, *keys: str) -> Array:
    return gather(sorted(record["points"], key=lambda point: point["value"]), *keys)


def _best_curve(record: JsonObject) -> Array:
    union, local = _columns(record, "union_energy", "local_energy")
    return union if np.isfinite(union).any() else local


def _span(values: Array) -> float:
    return float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
