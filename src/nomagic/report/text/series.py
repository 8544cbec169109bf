"""The tables of a scan and of a ladder."""

from nomagic.aliases import JsonObject
from nomagic.report.quantities import CM, HARTREE, choose_unit, follow_curve, note_scope
from nomagic.report.text import layout, space
from nomagic.report.text.layout import Columns, column, format_table
from nomagic.report.text.spectrum import format_gap, outer_lines
from nomagic.wording import counted, with_error

_POOR_FIT = 2.0
_LEVELS = {
    "exact": "The gaps and J come from the exact levels",
    "estimates": "The gaps and J come from the estimates",
    "pt2": "The gaps and J include the second-order correction",
    "energies": "The gaps and J come from the variational energies: --target-error gives better ones",
}


def format_scan(record: JsonObject) -> str:
    points = record["points"]
    columns = {
        "Components": column(points, "components", "d"),
        "Reference (Ha)": column(points, "reference_energy", ".8f"),
        "Local (Ha)": column(points, "local_energy", ".8f"),
        "Union (Ha)": column(points, "union_energy", ".8f"),
        **_estimate_columns(points),
        "<S^2>": column(points, "s2", ".4f"),
        **({"Sector": column(points, "sector", "s")} if "sector" in points[0] else {}),
        "Pool": column(points, "pool_size", "d"),
        "Rank": column(points, "rank", "d"),
    }
    lines = [layout.describe_molecule(record), *layout.frozen_core_lines(record), *_scan_lines(record, columns)]
    if "outer_method" in record:
        lines.append(f"The total includes {space.outer_name(record)}")
    lines += note_scope(record) * ("Estimate" in columns) + _search_lines(points, "point")
    return "\n".join([*lines, f"{record['basis']}, {record['hamiltonian']}; {_describe_ending(record)}"])


def format_state_scan(record: JsonObject) -> str:
    columns: Columns = {}
    for curve, name in enumerate(record["curves"]):
        states = follow_curve(record, curve)
        gaps = [
            format_gap(state["relative_ev"], state["relative_error_ev"], record["solved_exactly"]) if state else "-"
            for state in states
        ]
        if gaps not in columns.values():  # as a degenerate partner's are
            columns[name + " " * sum(title.strip() == name for title in columns)] = gaps
    kind = "exact levels" if record["solved_exactly"] else "estimates"
    heading = f"{record['formula']}, charge {record['charge']}, {record['basis']}: {kind} in eV above the lowest"
    outer = outer_lines(record, [state for point in record["points"] for state in point["states"]])
    return "\n".join([heading, *_scan_lines(record, columns), *outer, _describe_ending(record)])


def _scan_lines(record: JsonObject, columns: Columns) -> list[str]:
    """Any active space, the `columns` beside the coordinate, and the points that failed."""
    points, rows = record["points"], space.space_rows(record)
    table = format_table({record["coordinate"].replace("Å", "angstrom"): column(points, "value", ".8g")} | columns)
    failures = [f"The point at {point['value']:g} failed: {point['error']}" for point in points if point["error"]]
    return [*layout.format_rows(rows).splitlines(), table, *failures]


def format_ladder(record: JsonObject) -> str:
    states, energy_unit, unit = record["states"], choose_unit(record, HARTREE), choose_unit(record, CM)
    style, least_error = ("z.1f", 0.01) if unit == CM else ("z.8f", 1e-8)
    is_exact = record["solved_exactly"]

    def show(value: float, error: float | None = None) -> str:
        value *= unit.factor
        if is_exact:
            return format(value, "z.2f" if unit == CM else style)
        return with_error(value, max(unit.factor * error, least_error)) if error else format(value, style)

    columns = {
        "2S+1": column(states, "multiplicity", ""),
        f"Gap{unit.heading}": [show(state["gap"], state["gap_error"]) for state in states],
        **({"Gap (mHa)": [f"{1e3 * state['gap']:.3f}" for state in states]} if unit == CM else {}),
        f"Residual{unit.heading}": [show(state["residual"]) for state in states],
        **_estimate_columns(states),
        f"Energy{energy_unit.heading}": column(states, "energy", ".8f"),
        **({"Sector": column(states, "sector", "s")} if states[0].get("sector") else {}),
        "Components": column(states, "components", "d"),
    }
    lines = [record["system"], *layout.frozen_core_lines(record), format_table(columns)]
    if record["coupling"] is not None:
        coupling = show(record["coupling"], record["coupling_error"])
        lines += [
            f"J = {coupling}{unit.suffix}, with {record['convention']}",
            _LEVELS["exact" if is_exact else record["levels_from"]],
        ]
        if "active_coupling" in record:
            within = show(record["active_coupling"]) + unit.suffix
            lines[-1] = f"The gaps and J include {space.outer_name(record)}. The active space alone gives J = {within}"
        elif "outer_method" in record:
            lines.append(f"They lack {space.outer_name(record)}, which was not reached")
        verdict = "" if is_exact else _judge_fit(record["misfit"])
        fit = f"The fit's rms residual is {show(record['residual'])}{unit.suffix}{verdict}"
        lines.append(fit if len(states) > 2 else "Two levels leave no residual")
    lines += note_scope(record)
    lines += [f"{name} for each gap: {text}" for name, text in layout.target_rows(record, energy_unit.suffix)]
    lines += [*_search_lines(states, "spin"), _describe_ending(record)]
    blocks = space.orbital_block(record)
    lowest = min(states, key=lambda state: state["gap"])
    for state in [lowest] if lowest is states[-1] else [lowest, states[-1]]:
        blocks += space.local_spin_block(record, state, f" (2S+1 = {state['multiplicity']})")
    return "\n\n".join([*blocks, "\n".join(lines), *space.pair_block(record)])


def _judge_fit(misfit: float | None) -> str:
    if misfit is None:
        return ""
    if misfit < _POOR_FIT:
        return ": within the uncertainties, the levels are those of one J"
    return ", more than the uncertainties explain: one J describes the levels only so well"


def _estimate_columns(rows: list[JsonObject]) -> Columns:
    titles = {"total_energy": "Total (estimate)", "pt2_energy": "With PT2 (estimate)"}
    columns = {title: column(rows, key, ".8f") for key, title in titles.items() if key in rows[0]}
    if "extrapolated_energy" in rows[0]:
        pairs = ((row.get("extrapolated_energy"), row.get("extrapolation_error")) for row in rows)
        columns |= layout.estimate_column(pairs, _are_exact(rows))
    return columns


def _are_exact(rows: list[JsonObject]) -> bool:
    return {row.get("solved_exactly") for row in rows if row.get("extrapolated_energy") is not None} == {True}


def _search_lines(rows: list[JsonObject], noun: str) -> list[str]:
    if _are_exact(rows):
        return [f"The space was solved exactly at each {noun}"]
    searched = [text for row in rows if (text := row.get("lower_state_search"))]
    moved = sum("went on" in text for text in searched)
    outcome = f"went on from a lower one at {moved}" if moved else "found none"
    return [f"A search for a lower state at {len(searched)} of {counted(len(rows), noun)} {outcome}"] * bool(searched)


def _describe_ending(record: JsonObject) -> str:
    return f"{'converged' if record['converged'] else 'not converged, or not complete'}; {record['seconds']:.1f} s"
