"""Pictures of a run, a scan or a ladder."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nomagic.errors import InputError
from nomagic.io.atomic import PathLike, check_writable, write_atomically
from nomagic.spin_states.result import WAVENUMBERS, LadderResult
from nomagic.workflow.result import Result

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def check_picture(path: PathLike, *, replace: bool) -> str:
    """Refuse a file that `plot` could not write, else return its format."""
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in _FORMATS:
        raise InputError(f"cannot draw a .{suffix} file: choose {', '.join(_FORMATS)}")
    check_writable(path, replace=replace)
    return suffix


def plot(result: Any, path: PathLike | None = None, *, force: bool = False) -> Figure:
    """A scan's curves, a ladder's levels, or a run's energy against its number of components and its extrapolation."""
    suffix = None if path is None else check_picture(path, replace=force)
    draw: Callable[[Any, list[Axes]], str]
    if isinstance(result, Result):
        draw, panels = _draw_run, 1 if result.extrapolation is None else 2
    else:
        draw, panels = (_draw_ladder, 1) if isinstance(result, LadderResult) else (_draw_scan, 2)
    figure = Figure(figsize=(1 + 5 * panels, 4.2), dpi=140, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    figure.suptitle(draw(result, axes), parse_math=False)
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.ticklabel_format(axis="y", useOffset=False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend()
    if path is not None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=suffix)
        write_atomically(path, buffer.getvalue())
    return figure


def _draw_run(result: Result, axes: list[Axes]) -> str:
    label = f"Energy ({result.unit})"
    axes[0].plot(*zip(*result.history, strict=True), "o-", markersize=4, label="variational energy")
    if len(result.energies) > 1:
        axes[0].plot(
            [result.components] * len(result.energies[1:]),
            result.energies[1:],
            "_",
            markersize=14,
            label="higher roots",
        )
    axes[0].set(xlabel="Independent components" if "sector" in result.properties else "Components", ylabel=label)
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    if estimate := result.extrapolation:
        along = "−E₂, the second-order correction" if estimate.corrections else "Energy variance"
        axes[1].plot(estimate.abscissae, [point.energy for point in estimate.points], "o", label="variational states")
        for x, point in zip(estimate.abscissae, estimate.points, strict=True):
            axes[1].annotate(str(point.components), (x, point.energy), xytext=(6, -10), textcoords="offset points")
        axes[1].set(xlabel=f"{along} ({result.unit}{'' if estimate.corrections else ', squared'})", ylabel=label)
        if estimate.energy is not None and estimate.error is not None:
            low, high = estimate.energy - estimate.error, estimate.energy + estimate.error
            axes[0].axhline(estimate.energy, color="C3", linestyle="--", label="estimate, not a bound")
            axes[0].axhspan(low, high, color="C3", alpha=0.2)
            far = max(estimate.abscissae)
            slope = (estimate.points[-1].energy - estimate.energy) / max(estimate.abscissae[-1], 1e-300)
            axes[1].plot([0, far], [estimate.energy, estimate.energy + slope * far], "C3--", zorder=1)
            text = f"estimate {estimate.energy:.6f} ± {estimate.error:.2g}"
            axes[1].errorbar(0, estimate.energy, estimate.error, fmt="C3s", capsize=4, label=text)
    return result.problem.notes["title"]


def _draw_ladder(result: LadderResult, axes: list[Axes]) -> str:
    factor, unit = (WAVENUMBERS, "cm⁻¹") if result.unit == "hartree" else (1.0, result.unit)
    spins = (np.array(result.multiplicities) - 1) / 2
    gaps = factor * (np.array(result.energies) - min(result.energies))
    axes[0].plot(spins * (spins + 1), gaps, "o", label="lowest state of each spin")
    for spin, gap in zip(spins, gaps, strict=True):
        axes[0].annotate(f"S = {spin:g}", (spin * (spin + 1), gap), xytext=(7, -4), textcoords="offset points")
    if result.coupling is not None:
        label = f"E₀ + J S(S + 1), J = {factor * result.coupling:.4g} {unit}"
        axes[0].plot(spins * (spins + 1), gaps - factor * np.array(result.residuals), "C3--", label=label, zorder=1)
    axes[0].set(xlabel="S(S + 1)", ylabel=f"Energy above the lowest level ({unit})")
    axes[0].margins(x=0.13)
    return result.states[0].problem.notes["title"]


def _draw_scan(result: Any, axes: list[Axes]) -> str:
    points = sorted(result.points, key=lambda point: point.value)
    values = [point.value for point in points]
    local, union = (
        np.array([getattr(point, name) for point in points], dtype=float) for name in ("local_energy", "union_energy")
    )
    axes[0].plot(values, local, "o", markersize=4, fillstyle="none", label="local")
    axes[0].plot(values, union, ".-", markersize=4, label="nuclear union")
    estimates, errors = (
        np.array([getattr(point, name) for point in points], dtype=float)
        for name in ("extrapolated_energy", "extrapolation_error")
    )
    if np.isfinite(estimates).any():
        axes[0].errorbar(values, estimates, errors, fmt="C3s--", markersize=3, capsize=3, label="estimate, not a bound")
    axes[0].set(xlabel=result.label, ylabel="Energy (hartree)")
    # The union alone, since a shallow well is invisible beside the local energies.
    shown = union if np.isfinite(union).any() else local
    if np.isfinite(shown).any():
        relative = shown - shown[np.isfinite(shown)][-1]
        factor, unit = (1e6, "microhartree") if np.nanmax(abs(relative)) < 1e-3 else (1e3, "millihartree")
        axes[1].plot(
            values, factor * relative, "C1.-", markersize=4, label="nuclear union" if shown is union else "local"
        )
        axes[1].set(xlabel=result.label, ylabel=f"Energy relative to the last point ({unit})")
    return f"{result.settings.molecule.basis}, up to {result.settings.components} determinants for each geometry"
