"""The panels of a spectrum and a ladder: their levels, their local spins, and the couplings between those."""

import numpy as np
from matplotlib.axes import Axes

from nomagic.aliases import Array, JsonObject
from nomagic.report.plots.style import ESTIMATE, Panel, gather, typeset_term
from nomagic.report.quantities import CM, EV, choose_unit, find_moments
from nomagic.report.text.spectrum import number_terms
from nomagic.wording import with_error

_BAND_WIDTH = 0.3  # eV, at half height
_LABEL_HEIGHT = 0.05  # of a panel's
_MOST_LABELLED, _MOST_NAMED = 8, 24


def choose_spectrum_panels(record: JsonObject) -> list[Panel]:
    is_bright = any((state["oscillator_strength"] or 0) > 1e-5 for state in record["states"])
    return [_draw_band, _draw_diagram] if is_bright else [_draw_diagram]


def choose_ladder_panels(record: JsonObject) -> list[Panel]:
    return [_draw_ladder, _draw_residuals] if len(record["states"]) > 2 else [_draw_ladder]


def _merge_partners(states: list[JsonObject]) -> list[JsonObject]:
    """Each level once, with its `name` and with the oscillator `strength` of its degenerate partners added up."""
    levels: dict[int, JsonObject] = {}
    for state, name in zip(states, number_terms(states), strict=True):
        level = levels.setdefault(state["level"], state | {"name": name, "strength": 0.0})
        level["strength"] += state["oscillator_strength"] or 0.0
    return list(levels.values())


def _draw_band(record: JsonObject, axes: Axes) -> None:
    lowest, *excited = _merge_partners(record["states"])
    levels = [level for level in excited if level["multiplicity"] == lowest["multiplicity"]]
    gaps, errors, heights = gather(levels, "excitation_ev", "excitation_error_ev", "strength")
    grid = np.linspace(gaps.min() - 3 * _BAND_WIDTH, gaps.max() + 3 * _BAND_WIDTH, 800)
    band = 2 ** (-4 * ((grid[:, None] - gaps) / _BAND_WIDTH) ** 2) @ heights
    axes.fill_between(grid, band, alpha=0.25, linewidth=0, label=f"Gaussian band, {_BAND_WIDTH} eV wide")
    axes.vlines(gaps, 0, heights, "C0")
    axes.errorbar(gaps, heights, xerr=errors, fmt=f"{ESTIMATE}.", capsize=2, clip_on=False, zorder=3)
    for level, gap, height in zip(levels, gaps, heights, strict=True):
        axes.annotate(typeset_term(level["name"]), (gap, height), (0, 6), textcoords="offset points", ha="center")
    axes.set(xlabel="Excitation energy (eV)", ylabel="Oscillator strength", ylim=(0, 1.3 * band.max()))


def _draw_diagram(record: JsonObject, axes: Axes) -> None:
    levels, unit = _merge_partners(record["states"]), choose_unit(record, EV)
    spins = sorted({level["multiplicity"] or 0 for level in levels})
    least = _LABEL_HEIGHT * (unit.factor * levels[-1]["excitation"])
    for column, spin in enumerate(spins):
        height = -np.inf
        for level in (level for level in levels if (level["multiplicity"] or 0) == spin):
            gap, error = unit.factor * level["excitation"], unit.factor * level["excitation_error"]
            height = max(gap, height + least)
            axes.hlines(gap, column - 0.3, column + 0.1, f"C{column}")
            axes.errorbar(column - 0.1, gap, error, color=f"C{column}", capsize=2 * bool(error), linewidth=0.8)
            axes.plot([column + 0.1, column + 0.18], [gap, height], color="0.6", linewidth=0.5)
            axes.text(column + 0.2, height, typeset_term(level["name"]) if spin else level["name"], va="center")
    axes.set_xticks(range(len(spins)), [f"2S + 1 = {spin}" * bool(spin) for spin in spins])
    axes.set(xlim=(-0.5, len(spins) - 0.4), ylabel=f"Excitation energy ({unit.label})")
    axes.xaxis.grid(False)


def _draw_ladder(record: JsonObject, axes: Axes) -> None:
    states, (factor, unit, _) = record["states"], choose_unit(record, CM)
    spins = (gather(states, "multiplicity")[0] - 1) / 2
    squares, (gaps, residuals, errors) = spins * (spins + 1), factor * gather(states, "gap", "residual", "gap_error")
    label = "lowest state of each spin"
    axes.errorbar(squares, gaps, np.nan_to_num(errors), fmt="o", markersize=4, capsize=3, label=label)
    for spin, square, gap in zip(spins, squares, gaps, strict=True):
        axes.annotate(f"S = {spin:g}", (square, gap), xytext=(7, -8), textcoords="offset points")
    if record["coupling"] is not None:
        coupling, error = factor * record["coupling"], record["coupling_error"]
        value = with_error(coupling, factor * max(error, 1e-8), "±") if error else f"{coupling:.4g}"
        axes.plot(squares, gaps - residuals, f"{ESTIMATE}--", label=f"E₀ + J S(S + 1), J = {value} {unit}", zorder=1)
    axes.set(xlabel="S(S + 1)", ylabel=f"Energy above the lowest level ({unit})")
    axes.margins(x=0.17)


def _draw_residuals(record: JsonObject, axes: Axes) -> None:
    multiplicities, residuals, errors = np.nan_to_num(gather(record["states"], "multiplicity", "residual", "gap_error"))
    factor, unit, _ = choose_unit(record, CM)
    axes.errorbar((multiplicities**2 - 1) / 4, factor * residuals, factor * errors, fmt="o", markersize=4, capsize=3)
    axes.axhline(0, color=ESTIMATE, linestyle="--", zorder=1)
    axes.set(xlabel="S(S + 1)", ylabel=f"Level less the Heisenberg line ({unit})")


def choose_spin_panels(record: JsonObject) -> list[Panel]:
    has_pairs = len(record.get("magnetic_centres", ())) > 2 and record["pair_couplings"] is not None
    return [*[_draw_correlations] * ("local_spins" in record), *[_draw_couplings] * has_pairs]


def _draw_correlations(record: JsonObject, axes: Axes) -> None:
    matrix = record["local_spins"]
    shown = find_moments(matrix) or list(range(len(matrix)))
    title = r"$\langle S_A \cdot S_B \rangle$" + " of the lowest state" * ("states" in record)
    _draw_matrix(axes, np.array(matrix), list(record["fragments"]), shown, title, "z.2f")


def _draw_couplings(record: JsonObject, axes: Axes) -> None:
    unit, names = choose_unit(record, CM), list(record["fragments"])
    matrix = unit.factor * np.array(record["pair_couplings"])
    np.fill_diagonal(matrix, np.nan)
    _draw_matrix(axes, matrix, names, record["magnetic_centres"], f"J of each pair ({unit.label})", "z.4g")


def _draw_matrix(axes: Axes, whole: Array, names: list[str], shown: list[int], title: str, style: str) -> None:
    matrix = whole[np.ix_(shown, shown)]
    reach = np.nanmax(abs(matrix)) or 1.0
    axes.figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), ax=axes, shrink=0.85)
    places = range(0, len(shown), -(-len(shown) // _MOST_NAMED))
    labels = [names[shown[at]] for at in places]
    axes.set_xticks(places, labels, rotation=90 * (len(shown) > _MOST_LABELLED), parse_math=False)
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_title(title, fontsize=10)
    axes.grid(False)
    for (row, column), value in np.ndenumerate(matrix):
        if len(shown) <= _MOST_LABELLED and np.isfinite(value):
            colour = "white" if abs(value) > 0.6 * reach else "black"
            axes.text(column, row, format(value, style), ha="center", va="center", color=colour, fontsize=9)
