"""The panels of a spectrum, and of a ladder of spins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nomagic.arrays import Array
from nomagic.report.plots.style import ESTIMATE, Panel, math_label
from nomagic.report.text.spectrum import numbered_labels
from nomagic.wording import WAVENUMBERS, with_error

_BAND_WIDTH = 0.3  # eV, at half height
_LABEL_HEIGHT = 0.05  # of a panel's


def of_a_spectrum(result: Any) -> tuple[str, list[Panel]]:
    is_bright = any((state.oscillator_strength or 0) > 1e-5 for state in result.states)
    return result.title, [_band, _diagram] if is_bright else [_diagram]


def of_a_ladder(result: Any) -> tuple[str, list[Panel]]:
    return result.states[0].problem.notes["title"], [_ladder, *[_residuals] * (len(result.states) > 2)]


def _levels(result: Any) -> list[dict[str, Any]]:
    """Each once, with its `name` and with the oscillator strengths of its partners added up."""
    states = result.to_dict()["states"]
    levels: dict[int, dict[str, Any]] = {}
    for state, name in zip(states, numbered_labels(states), strict=True):
        level = levels.setdefault(state["level"], state | {"name": name, "strength": 0.0})
        level["strength"] += state["oscillator_strength"] or 0.0
    return list(levels.values())


def _band(result: Any, axes: Axes) -> None:
    levels = [level for level in _levels(result)[1:] if level["multiplicity"] == result.states[0].multiplicity]
    gaps, errors, heights = (
        np.array([level[key] for level in levels]) for key in ("excitation_ev", "excitation_error_ev", "strength")
    )
    grid = np.linspace(gaps.min() - 3 * _BAND_WIDTH, gaps.max() + 3 * _BAND_WIDTH, 800)
    band = 2 ** (-4 * ((grid[:, None] - gaps) / _BAND_WIDTH) ** 2) @ heights
    axes.fill_between(grid, band, alpha=0.25, linewidth=0, label=f"Gaussian band, {_BAND_WIDTH} eV wide")
    axes.vlines(gaps, 0, heights, "C0")
    axes.errorbar(gaps, heights, xerr=errors, fmt=f"{ESTIMATE}.", capsize=2, clip_on=False, zorder=3)
    for level, gap, height in zip(levels, gaps, heights, strict=True):
        axes.annotate(math_label(level["name"]), (gap, height), (0, 6), textcoords="offset points", ha="center")
    axes.set(xlabel="Excitation energy (eV)", ylabel="Oscillator strength", ylim=(0, 1.3 * band.max()))


def _diagram(result: Any, axes: Axes) -> None:
    suffix, unit = ("_ev", "eV") if result.unit == "hartree" else ("", result.unit)
    levels = _levels(result)
    spins = sorted({level["multiplicity"] or 0 for level in levels})
    least = _LABEL_HEIGHT * levels[-1][f"excitation{suffix}"]
    for column, spin in enumerate(spins):
        height = -np.inf
        for level in (own for own in levels if (own["multiplicity"] or 0) == spin):
            gap, error = level[f"excitation{suffix}"], level[f"excitation_error{suffix}"]
            height = max(gap, height + least)
            axes.hlines(gap, column - 0.3, column + 0.1, f"C{column}")
            axes.errorbar(column - 0.1, gap, error, color=f"C{column}", capsize=2 * bool(error), linewidth=0.8)
            axes.plot([column + 0.1, column + 0.18], [gap, height], color="0.6", linewidth=0.5)
            axes.text(column + 0.2, height, math_label(level["name"]) if spin else level["name"], va="center")
    axes.set_xticks(range(len(spins)), [f"2S + 1 = {spin}" * bool(spin) for spin in spins])
    axes.set(xlim=(-0.5, len(spins) - 0.4), ylabel=f"Excitation energy ({unit})")
    axes.xaxis.grid(False)


def _in_its_unit(result: Any) -> tuple[Array, Array, float, str]:
    """S(S + 1), the uncertainties of the gaps, and the factor and the unit in which a ladder is drawn."""
    factor, unit = (WAVENUMBERS, "cm⁻¹") if result.unit == "hartree" else (1.0, result.unit)
    errors = factor * np.array([error or 0.0 for error in result.gap_errors])
    return (np.square(result.multiplicities) - 1) / 4, errors, factor, unit


def _ladder(result: Any, axes: Axes) -> None:
    squares, errors, factor, unit = _in_its_unit(result)
    gaps = factor * np.array(result.gaps)
    axes.errorbar(squares, gaps, errors, fmt="o", markersize=4, capsize=3, label="lowest state of each spin")
    for multiplicity, square, gap in zip(result.multiplicities, squares, gaps, strict=True):
        axes.annotate(f"S = {(multiplicity - 1) / 2:g}", (square, gap), xytext=(7, -8), textcoords="offset points")
    if result.coupling is not None:
        line, value = gaps - factor * np.array(result.residuals), f"{factor * result.coupling:.4g}"
        if result.coupling_error:
            value = with_error(factor * result.coupling, factor * max(result.coupling_error, 1e-8), "±")
        axes.plot(squares, line, f"{ESTIMATE}--", label=f"E₀ + J S(S + 1), J = {value} {unit}", zorder=1)
    axes.set(xlabel="S(S + 1)", ylabel=f"Energy above the lowest level ({unit})")
    axes.margins(x=0.17)


def _residuals(result: Any, axes: Axes) -> None:
    squares, errors, factor, unit = _in_its_unit(result)
    axes.errorbar(squares, factor * np.array(result.residuals), errors, fmt="o", markersize=4, capsize=3)
    axes.axhline(0, color=ESTIMATE, linestyle="--", zorder=1)
    axes.set(xlabel="S(S + 1)", ylabel=f"Level less the Heisenberg line ({unit})")
