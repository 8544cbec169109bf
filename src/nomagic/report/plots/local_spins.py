"""The panels of local spins, and of the couplings between them."""

import numpy as np
from matplotlib.axes import Axes

from nomagic.arrays import Array
from nomagic.records import JsonObject
from nomagic.report.plots.style import Panel
from nomagic.report.quantities import CM, choose_unit, find_moments

_MOST_LABELLED, _MOST_NAMED = 8, 24


def choose_panels(record: JsonObject) -> list[Panel]:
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
