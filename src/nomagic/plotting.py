"""Pictures of a run, a scan, a ladder or an AFQMC trace."""

import io
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike, check_writable, write_atomically
from nomagic.keywords import checks_keywords
from nomagic.solver.settings import require_integer
from nomagic.wording import with_error
from nomagic.workflow.result import Result, result_of

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_DPI, _MOST_DPI = 150, 1200
_ESTIMATE = "C3"

_Panels = list[Callable[[Axes], None]]


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain figure only after pyplot has been used."""
        return self.as_bytes("png")

    def as_bytes(self, suffix: str) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=suffix)
        return buffer.getvalue()


def check_picture(path: PathLike | None, dpi: int | None, *, replace: bool) -> str:
    """Refuse a file that `plot` could not write, else return its format."""
    if dpi is not None:
        require_integer("the resolution (dpi)", dpi, 20)
        if dpi > _MOST_DPI:
            raise InputError(f"the resolution (dpi) may be at most {_MOST_DPI}: for more, draw a PDF or an SVG")
    suffix = Path(path or "").suffix.lower().removeprefix(".") or "png"
    if suffix not in _FORMATS:
        raise InputError(f"cannot draw a .{suffix} file: choose {', '.join(_FORMATS)}")
    if path is not None:
        check_writable(path, replace=replace)
    return suffix


@checks_keywords
def plot(result: Any, path: PathLike | None = None, *, dpi: int | None = None, force: bool = False) -> Figure:
    """Draw a run's convergence, a scan's curves, a ladder's levels or an AFQMC trace.

    Args:
        result: Any kind of result, or a finished `NOMAGIC`.
        path: A PNG, PDF, SVG or JPEG file to write.
        dpi: The resolution, in dots per inch. By default 150.
        force: Replace `path` if it exists.

    Returns:
        A Matplotlib figure, which Jupyter shows if it ends a cell.
    """
    suffix = check_picture(path, dpi, replace=force)
    title, panels = _layout(result_of(result))
    figure = _Picture(figsize=(1 + 4.8 * len(panels), 4.2), dpi=dpi or _DPI, layout="constrained")
    figure.suptitle(textwrap.fill(title, 62 * len(panels)), parse_math=False, fontsize=11)
    for draw, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        axes.ticklabel_format(axis="y", useOffset=False)
        draw(axes)
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=9)
    if path is not None:
        write_atomically(path, figure.as_bytes(suffix))
    return figure


def _layout(result: Any) -> tuple[str, _Panels]:
    if isinstance(result, Result):
        title = result.problem.notes["title"]
        drawn = [
            _convergence,
            *[_extrapolation] * (result.extrapolation is not None),
            *[_roots] * (len(result.energies) > 1),
        ]
    elif hasattr(result, "multiplicities"):
        title, drawn = result.states[0].problem.notes["title"], [_ladder]
    elif hasattr(result, "trial_energy"):
        title, drawn = result.notes["system"], [_trace]
    elif hasattr(result, "union_state"):
        found, curve, reference = result.to_dict(), _curve(result), _column(result, "reference_energy")
        charge = f", charge {found['charge']:+}" * bool(found["charge"])
        title = f"{found['formula']}{charge}, {found['basis']}: up to {result.settings.components} determinants a point"
        # A shallow well is invisible beside the mean field, and only then gets a panel of its own.
        shallow = 0 < _span(curve) < 0.1 * _span(np.r_[curve, reference])
        drawn = [_curves, *[_well] * shallow, *[_spins] * (_span(_column(result, "s2")) > 0.05)]
    else:
        raise InputError(f"cannot plot a {type(result).__name__}: give a result of nomagic")
    return title, [partial(draw, result) for draw in drawn]


def _convergence(result: Result, axes: Axes) -> None:
    counts, energies = np.array(result.history).T
    estimate, error = result.extrapolated_energy, result.extrapolation_error
    base = result.energy if estimate is None else estimate
    above = energies - base > 1e-12 * max(abs(base), 1)
    if above.any():
        axes.semilogy(counts[above], energies[above] - base, "o-", markersize=4, label="variational energy")
        name = "the final state" if estimate is None else "the estimate"
        axes.set_ylabel(f"Energy above {name} ({result.unit})")
        axes.set_title(f"{name.capitalize()}: {base:.6f}", fontsize=10)
        if error and error > 1e-12 * abs(base):
            axes.axhline(error, color=_ESTIMATE, linestyle="--", label="uncertainty of the estimate")
    else:
        axes.plot(counts, energies, "o", label="variational energy")
        axes.set_ylabel(f"Energy ({result.unit})")
    axes.set(xscale="log", xlabel="Independent components" if "sector" in result.properties else "Components")
    axes.set_xlim(0.85 * counts.min(), 1.2 * counts.max())
    axes.xaxis.set(major_locator=LogLocator(2), major_formatter="{x:g}", minor_formatter=NullFormatter())


def _extrapolation(result: Result, axes: Axes) -> None:
    estimate = result.extrapolations[0]
    along = "−E₂, the second-order correction" if estimate.corrections else "Energy variance"
    axes.plot(estimate.abscissae, [point.energy for point in estimate.points], "o", label="states, by their size")
    for x, point in zip(estimate.abscissae, estimate.points, strict=True):
        axes.annotate(str(point.components), (x, point.energy), xytext=(6, -10), textcoords="offset points")
    axes.set(xlabel=f"{along} ({result.unit}{'' if estimate.corrections else '²'})", ylabel=f"Energy ({result.unit})")
    axes.margins(x=0.07)
    if estimate.energy is not None and estimate.error is not None:
        far = max(estimate.abscissae)
        slope = (estimate.points[-1].energy - estimate.energy) / max(estimate.abscissae[-1], 1e-300)
        axes.plot([0, far], [estimate.energy, estimate.energy + slope * far], f"{_ESTIMATE}--", zorder=1)
        text = f"estimate {with_error(estimate.energy, estimate.error, '±')}"
        axes.errorbar(0, estimate.energy, estimate.error, fmt=f"{_ESTIMATE}s", capsize=4, label=text)


def _roots(result: Result, axes: Axes) -> None:
    roots, in_ev = range(len(result.energies)), result.properties.get("excitation_energies_ev")
    gaps = [0.0, *in_ev] if in_ev else np.subtract(result.energies, result.energy)
    axes.plot(roots, gaps, "_", markersize=26, markeredgewidth=2)
    for root, spin_square in enumerate(result.properties.get("s2_roots", [])):
        label = f"⟨S²⟩ = {spin_square:.2f}"
        axes.annotate(label, (root, gaps[root]), xytext=(0, 5), textcoords="offset points", ha="center", fontsize=8)
    axes.set(xlabel="Root", ylabel=f"Excitation energy ({'eV' if in_ev else result.unit})", xticks=roots)
    axes.margins(0.15)


def _ladder(result: Any, axes: Axes) -> None:
    in_wavenumbers = result.unit == "hartree" and result.coupling
    factor, unit = (result.coupling_cm / result.coupling, "cm⁻¹") if in_wavenumbers else (1.0, result.unit)
    spins = (np.array(result.multiplicities) - 1) / 2
    gaps = factor * (np.array(result.energies) - min(result.energies))
    axes.plot(spins * (spins + 1), gaps, "o", label="lowest state of each spin")
    for spin, gap in zip(spins, gaps, strict=True):
        axes.annotate(f"S = {spin:g}", (spin * (spin + 1), gap), xytext=(7, -8), textcoords="offset points")
    if result.coupling is not None:
        line, label = gaps - factor * np.array(result.residuals), f"J = {factor * result.coupling:.4g} {unit}"
        axes.plot(spins * (spins + 1), line, f"{_ESTIMATE}--", label=f"E₀ + J S(S + 1), {label}", zorder=1)
    axes.set(xlabel="S(S + 1)", ylabel=f"Energy above the lowest level ({unit})")
    axes.margins(x=0.13)


def _trace(result: Any, axes: Axes) -> None:
    start, error = result.equilibration_steps * result.time_step, result.error or 0.0
    axes.plot(result.times, result.trace.energy, linewidth=0.7, label=f"mean of {result.walkers} walkers")
    axes.axhline(result.trial_energy, color="C2", linestyle=":", label="trial, variational")
    axes.axvspan(0, start, color="0.5", alpha=0.2, linewidth=0, label="equilibration")
    label = f"AFQMC {with_error(result.energy, error, '±')}" if error else f"AFQMC {result.energy:.5f}"
    axes.plot([start, result.times[-1]], [result.energy] * 2, _ESTIMATE, label=label)
    axes.fill_between([start, result.times[-1]], result.energy - error, result.energy + error, color="C3", alpha=0.3)
    axes.set(xlabel=f"Imaginary time (the step is {result.time_step:g})", ylabel=f"Energy ({result.unit})")
    low, high = axes.get_ylim()
    axes.set_ylim(top=high + 0.35 * (high - low))  # room for the legend, since the trace fills the panel


def _curves(result: Any, axes: Axes) -> None:
    values, estimates = _column(result, "value"), _column(result, "extrapolated_energy")
    axes.plot(values, _column(result, "reference_energy"), ":", color="0.4", label="mean field")
    axes.plot(values, _column(result, "local_energy"), "o", markersize=5, fillstyle="none", label="each geometry alone")
    axes.plot(values, _column(result, "union_energy"), ".-", markersize=4, label="nuclear union")
    if np.isfinite(estimates).any():
        errors, label = _column(result, "extrapolation_error"), "estimate, not a bound"
        axes.errorbar(values, estimates, errors, fmt=f"{_ESTIMATE}s--", markersize=3, capsize=3, label=label)
    axes.set(xlabel=result.label, ylabel="Energy (hartree)")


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
