"""The tables of several states."""

from typing import Any

from nomagic.report.text.layout import Columns, cells, cells_with_errors, frozen_core, listed, molecule, table, target
from nomagic.report.text.space import caveat, local_block, outer_name, pair_lines, space_block, space_rows
from nomagic.wording import WAVENUMBERS, counted, with_error

_POOR_FIT = 2.0
_LEVELS = {
    "estimates": "The gaps and J come from the estimates",
    "pt2": "The gaps and J include the second-order correction",
    "energies": "The gaps and J come from the variational energies: --target-error gives better ones",
}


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
            *[listed(space_rows(summary))] * ("active_space" in summary),
            table(columns),
            *notes,
            *[f"The total includes {outer_name(summary)}" for _ in range("outer_method" in summary)],
            *caveat(summary) * ("Estimate" in columns),
            *_search(summary["points"], "point"),
            f"{summary['basis']}, {summary['hamiltonian']}; {state}; {summary['seconds']:.1f} s",
        ]
    )


def ladder_table(summary: dict[str, Any]) -> str:
    states, in_hartree = summary["states"], summary["unit"] == "hartree"
    suffix, unit, style = ("_cm", " cm^-1", "z.1f") if in_hartree else ("", "", "z.8f")
    factor, heading = (WAVENUMBERS, " (cm^-1)") if in_hartree else (1.0, "")

    def shown(value: float, error: float | None) -> str:
        return with_error(value, max(error, 0.01 if in_hartree else 1e-8)) if error else format(value, style)

    columns = {
        "2S+1": [str(state["multiplicity"]) for state in states],
        f"Gap{heading}": [shown(state[f"gap{suffix}"], state[f"gap_error{suffix}"]) for state in states],
        **({"Gap (mHa)": [f"{1e3 * state['gap']:.3f}" for state in states]} if in_hartree else {}),
        f"Residual{heading}": [format(factor * state["residual"], style) for state in states],
        **_estimates(states),
        "Energy" + " (Ha)" * in_hartree: [f"{state['energy']:.8f}" for state in states],
        **({"Sector": [state["sector"] for state in states]} if states[0].get("sector") else {}),
        "Components": [str(state["components"]) for state in states],
    }
    lines = [summary["system"], *frozen_core(summary), table(columns)]
    if summary["coupling"] is not None:
        coupling = shown(summary[f"coupling{suffix}"], summary[f"coupling_error{suffix}"])
        check = f"The fit's rms residual is {summary[f'residual{suffix}']:{style}}{unit}{_verdict(summary['misfit'])}"
        lines += [f"J = {coupling}{unit}, with {summary['convention']}", _LEVELS[summary["levels_from"]]]
        if "active_coupling" in summary:
            within = f"{summary[f'active_coupling{suffix}']:{style}}{unit}"
            lines[-1] = f"The gaps and J include {outer_name(summary)}. The active space alone gives J = {within}"
        elif "outer_method" in summary:
            lines.append(f"They lack {outer_name(summary)}, which was not reached")
        lines.append(check if len(states) > 2 else "Two levels leave no residual")
    lines += caveat(summary)
    lines += [f"{name} for each gap: {text}" for name, text in target(summary, " Ha" * in_hartree)]
    state = "converged" if summary["converged"] else "not converged, or not complete"
    levels = "\n".join([*lines, *_search(states, "spin"), f"{state}; {summary['seconds']:.1f} s"])
    ends = {own["multiplicity"]: own for own in (min(states, key=lambda own: own["gap"]), states[-1])}
    local = [
        block for spin, own in ends.items() for block in local_block(summary.get("fragments"), own, f" (2S+1 = {spin})")
    ]
    return "\n\n".join([*space_block(summary), *local, levels, *pair_lines(summary)])


def _verdict(misfit: float | None) -> str:
    if misfit is None:
        return ""
    if misfit < _POOR_FIT:
        return ": within the uncertainties, the levels are those of one J"
    return ", more than the uncertainties explain: one J describes the levels only so well"


def _estimates(rows: list[dict[str, Any]]) -> Columns:
    columns = {}
    if "total_energy" in rows[0]:
        columns["Total (estimate)"] = cells([row["total_energy"] for row in rows], ".8f")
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
