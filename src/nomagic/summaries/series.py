"""The tables of several states."""

from typing import Any

from nomagic.summaries.layout import Columns, cells, cells_with_errors, frozen_core, molecule, table
from nomagic.wording import counted


def scan_table(summary: dict[str, Any]) -> str:
    def column(key: str, style: str) -> list[str]:
        return cells([point[key] for point in summary["points"]], style)

    columns = {
        summary["coordinate"].replace("Å", "angstrom"): column("value", ".8g"),
        "Components": column("components", "d"),
        "Reference (Ha)": column("reference_energy", ".8f"),
        "Local (Ha)": column("local_energy", ".8f"),
        "Union (Ha)": column("union_energy", ".8f"),
        **_estimates(summary["points"]),
        "<S^2>": column("s2", ".4f"),
        **({"Sector": column("sector", "s")} if "sector" in summary["points"][0] else {}),
        "Pool": column("pool_size", "d"),
        "Rank": column("rank", "d"),
    }
    notes = [
        f"The point at {point['value']:g} failed: {point['error']}" for point in summary["points"] if point["error"]
    ]
    state = "converged" if summary["converged"] else "not converged, or not complete"
    return "\n".join(
        [
            molecule(summary),
            *frozen_core(summary),
            table(columns),
            *notes,
            *_search(summary["points"], "point"),
            f"{summary['basis']}, {summary['hamiltonian']}; {state}; {summary['seconds']:.1f} s",
        ]
    )


def ladder_table(summary: dict[str, Any]) -> str:
    states, in_hartree = summary["states"], summary["unit"] == "hartree"
    factor, small = (
        (summary["coupling_cm"] / summary["coupling"], " (cm^-1)") if in_hartree and summary["coupling"] else (1, "")
    )
    gaps = [state["energy"] - min(other["energy"] for other in states) for state in states]
    style = "z.1f" if small else "z.8f"
    columns = {
        "2S+1": [str(state["multiplicity"]) for state in states],
        "Energy" + " (Ha)" * in_hartree: [f"{state['energy']:.8f}" for state in states],
        **({"Gap (mHa)": [f"{1e3 * gap:.3f}" for gap in gaps]} if small else {}),
        f"Gap{small}": [format(factor * gap, style) for gap in gaps],
        f"Residual{small}": [format(factor * state["residual"], style) for state in states],
        **_estimates(states),
        "<S^2>": [f"{state['s2']:.4f}" for state in states],
        **({"Sector": [state["sector"] for state in states]} if "sector" in states[0] else {}),
        "Components": [str(state["components"]) for state in states],
    }
    lines = [summary["system"], *frozen_core(summary), table(columns), *_search(states, "spin")]
    if summary["coupling"] is not None:
        coupling, residual = (
            f"{factor * summary[key]:{style}}{small and ' cm^-1'}" for key in ("coupling", "residual")
        )
        check = f"The fit's rms residual is {residual}" if len(states) > 2 else "Two levels leave no residual"
        lines += [f"J = {coupling}, with {summary['convention']}", check]
    state = "converged" if summary["converged"] else "not converged, or not complete"
    return "\n".join([*lines, f"{state}; {summary['seconds']:.1f} s"])


def _estimates(rows: list[dict[str, Any]]) -> Columns:
    columns = {}
    if "pt2_energy" in rows[0]:
        columns["With PT2 (estimate)"] = cells([row.get("pt2_energy") for row in rows], ".8f")
    if "extrapolated_energy" in rows[0]:
        values, errors = ([row.get(key) for row in rows] for key in ("extrapolated_energy", "extrapolation_error"))
        columns["Estimate"] = cells_with_errors(values, errors)
    return columns


def _search(rows: list[dict[str, Any]], each: str) -> list[str]:
    searched = [text for row in rows if (text := row.get("lower_state_search"))]
    moved = sum("went on" in text for text in searched)
    outcome = f"went on from a lower one at {moved}" if moved else "found none"
    return [f"A search for a lower state at {len(searched)} of {counted(len(rows), each)} {outcome}"] * bool(searched)
