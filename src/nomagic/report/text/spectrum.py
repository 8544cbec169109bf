"""The table of a spectrum."""

import math
from collections import Counter

from nomagic.aliases import JsonObject
from nomagic.report.quantities import EV, HARTREE, choose_unit, note_scope
from nomagic.report.text.layout import cells, column, ending_rows, format_rows, format_table, frozen_core_lines
from nomagic.report.text.space import local_spin_block, orbital_block, outer_name
from nomagic.wording import plain, with_error

_LEAST_SHOWN = 1e-5  # of a gap's uncertainty
_SINGLE, _DOUBLE = 0.6, 0.25  # single characters


def format_spectrum(record: JsonObject) -> str:
    states, energy_unit, unit = record["states"], choose_unit(record, HARTREE), choose_unit(record, EV)
    is_exact, pairs = record["solved_exactly"], [(state["excitation"], state["excitation_error"]) for state in states]
    gaps = [format_gap(unit.factor * gap, unit.factor * error, is_exact) for gap, error in pairs]
    columns = {
        "State": cells(range(len(states)), "d"),
        "Term" if states[0]["multiplicity"] else "Sector": number_terms(states),
        f"Excitation{unit.heading}": gaps,
    }
    if states[0]["oscillator_strength"] is not None:
        columns["f"] = ["", *column(states[1:], "oscillator_strength", ".4f")]
    if any(state["single_character"] is not None for state in states):
        columns["Single character"] = [_format_character(state["single_character"]) for state in states]
    if states[0]["dipole"] is not None:
        columns["Dipole (D)"] = cells([math.hypot(*state["dipole"]) for state in states], ".3f")
    if "outer_method" in record:
        columns["Total (estimate)"] = column(states, "total_energy", ".8f")
    columns[f"Energy{energy_unit.heading}"] = column(states, "energy", ".8f")
    columns["Components"] = column(states, "components", "d")

    lowest = with_error(states[0]["extrapolated_energy"], states[0]["extrapolation_error"]) + energy_unit.suffix
    target = plain(float(f"{unit.factor * record['gap_error']:.3g}"))
    within = f", in the named sector {record['named_sector']} alone" * bool(record["named_sector"])
    rows = [
        ("Lowest", f"{lowest} (an estimate, as the gaps are; not a bound)"),
        ("Gap error", f"{target}{unit.suffix}: {'met' if record['target_met'] else 'not met'}"),
        ("Search", (record["lower_state_search"] or "not completed, so states may be missing") + within),
    ]
    if is_exact:
        what = "the active space" if "active_space" in record else "the space"
        level = f"{states[0]['extrapolated_energy']:.8f}{energy_unit.suffix}"
        rows = [("Lowest", f"{level} ({what} was solved exactly{within})")]
    lines = [record["system"], *frozen_core_lines(record), format_table(columns), *outer_lines(record, states)]
    levels = "\n".join([*lines, format_rows(rows + ending_rows(record))])
    return "\n\n".join([*orbital_block(record), *local_spin_block(record, states[0], " (state 0)"), levels])


def outer_lines(record: JsonObject, states: list[JsonObject]) -> list[str]:
    """What the gaps between `states` hold of the correlation outside an active space."""
    if "outer_method" not in record:
        return note_scope(record)
    is_whole = all(state["total_energy"] is not None for state in states)
    return [f"The gaps {'include' if is_whole else 'still lack'} {outer_name(record)}", *note_scope(record)]


def format_gap(value: float, error: float, is_exact: bool) -> str:
    if not error:
        return "0"
    return f"{value:z.4f}" if is_exact else with_error(value, max(error, _LEAST_SHOWN))


def number_terms(states: list[JsonObject]) -> list[str]:
    """From its second level on, a term is counted, as in 2 ¹A₁."""
    counts: Counter[str] = Counter()
    names: dict[int, str] = {}
    for state in states:
        if state["level"] not in names:
            counts[label := state["label"]] += 1
            names[state["level"]] = f"{counts[label]} " * bool(counts[label] > 1 and state["multiplicity"]) + label
    return [names[state["level"]] for state in states]


def _format_character(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.2f} ({'single' if value > _SINGLE else 'double' if value < _DOUBLE else 'mixed'})"
