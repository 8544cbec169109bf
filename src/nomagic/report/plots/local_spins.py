"""The panels of local spins, and of the couplings between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nomagic.arrays import Array
from nomagic.report.plots.style import Panel
from nomagic.wording import WAVENUMBERS

_MOST_LABELLED, _MOST_NAMED = 8, 24
_LEAST_MOMENT = 0.01


def panels_of(result: Any) -> list[Panel]:
    found = result.to_dict()
    has_pairs = len(found.get("magnetic_centres", ())) > 2 and found["pair_couplings"] is not None
    return [_correlations] * ("local_spins" in found) + [_couplings] * has_pairs


def _correlations(result: Any, axes: Axes) -> None:
    found = result.to_dict()
    matrix = np.array(found["local_spins"])
    shown = np.flatnonzero(matrix.diagonal() > _LEAST_MOMENT).tolist() or list(range(len(matrix)))
    title = r"$\langle S_A \cdot S_B \rangle$" + " of the lowest state" * ("states" in found)
    _heat_map(axes, matrix, list(found["fragments"]), shown, title, "z.2f")


def _couplings(result: Any, axes: Axes) -> None:
    found, (factor, unit) = result.to_dict(), (WAVENUMBERS, "cm⁻¹") if result.unit == "hartree" else (1.0, result.unit)
    matrix = factor * np.array(found["pair_couplings"])
    np.fill_diagonal(matrix, np.nan)
    _heat_map(axes, matrix, list(found["fragments"]), found["magnetic_centres"], f"J of each pair ({unit})", "z.4g")


def _heat_map(axes: Axes, whole: Array, names: Sequence[str], shown: list[int], title: str, style: str) -> None:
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
