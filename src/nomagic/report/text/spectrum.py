"""The table of a spectrum."""

import math
from collections import Counter
from typing import Any

from nomagic.report.text.layout import Columns, cells, frozen_core, listed, table
from nomagic.report.text.space import caveat, local_block, outer_name, space_block, space_rows
from nomagic.wording import plain, with_error

_LEAST_SHOWN = 1e-5  # of a gap's uncertainty
_SINGLE, _DOUBLE = 0.6, 0.25  # single characters


def spectrum_table(found: dict[str, Any]) -> str:
    states, in_ev = found["states"], found["unit"] == "hartree"
    suffix, unit = ("_ev", " eV") if in_ev else ("", "")
    gaps = [(state[f"excitation{suffix}"], state[f"excitation_error{suffix}"]) for state in states]
    columns: Columns = {
        "State": cells(list(range(len(states))), "d"),
        "Term" if states[0]["multiplicity"] else "Sector": numbered_labels(states),
        "Excitation" + " (eV)" * in_ev: [_gap(*gap) for gap in gaps],
    }
    if states[0]["oscillator_strength"] is not None:
        columns["f"] = ["", *cells([state["oscillator_strength"] for state in states[1:]], ".4f")]
    if any(state["single_character"] is not None for state in states):
        columns["Single character"] = [_character(state["single_character"]) for state in states]
    if states[0]["dipole"] is not None:
        columns["Dipole (D)"] = cells([math.hypot(*state["dipole"]) for state in states], ".3f")
    if "outer_method" in found:
        columns["Total (estimate)"] = cells([state["total_energy"] for state in states], ".8f")
    columns["Energy" + " (Ha)" * in_ev] = cells([state["energy"] for state in states], ".8f")
    columns["Components"] = cells([state["components"] for state in states], "d")

    lowest = with_error(states[0]["extrapolated_energy"], states[0]["extrapolation_error"]) + " Ha" * in_ev
    target = plain(float(f"{found[f'gap_error{suffix}']:.3g}"))
    within = f", in the named sector {found['named_sector']} alone" * bool(found["named_sector"])
    rows = [
        ("Lowest", f"{lowest} (an estimate, as the gaps are; not a bound)"),
        ("Gap error", f"{target}{unit}: {'met' if found['target_met'] else 'not met'}"),
        ("Search", (found["lower_state_search"] or "not completed, so states may be missing") + within),
        ("Converged", "yes" if found["converged"] else f"no: not converged ({found['stop_reason']})"),
        ("Time", f"{found['seconds']:.1f} s"),
    ]
    levels = "\n".join([found["system"], *frozen_core(found), table(columns), *_outside(found, states), listed(rows)])
    local = local_block(found.get("fragments"), states[0], " (state 0)")
    return "\n\n".join([*space_block(found), *local, levels])


def _outside(found: dict[str, Any], states: list[dict[str, Any]]) -> list[str]:
    if "outer_method" not in found:
        return caveat(found)
    is_whole = all(state["total_energy"] is not None for state in states)
    return [f"The gaps {'include' if is_whole else 'still lack'} {outer_name(found)}", *caveat(found)]


def state_scan_table(found: dict[str, Any]) -> str:
    points = found["points"]
    columns = {found["coordinate"].replace("Å", "angstrom"): cells([point["value"] for point in points], ".8g")}
    for number, name in enumerate(found["curves"]):
        on_it = [next((state for state in point["states"] if state["curve"] == number), None) for point in points]
        shown = ["-" if own is None else _gap(own["relative_ev"], own["relative_error_ev"]) for own in on_it]
        if shown not in columns.values():  # as a degenerate partner's are
            columns[name + " " * sum(title.strip() == name for title in columns)] = shown
    failures = [f"The point at {point['value']:g} failed: {point['error']}" for point in points if point["error"]]
    state = "converged" if found["converged"] else "not converged, or not complete"
    heading = f"{found['formula']}, charge {found['charge']}, {found['basis']}: estimates in eV above the lowest"
    space = [listed(space_rows(found))] * ("active_space" in found)
    outside = _outside(found, [state for point in points for state in point["states"]])
    return "\n".join([heading, *space, table(columns), *failures, *outside, f"{state}; {found['seconds']:.1f} s"])


def _gap(value: float, error: float) -> str:
    return with_error(value, max(error, _LEAST_SHOWN)) if error else "0"


def numbered_labels(states: list[dict[str, Any]]) -> list[str]:
    """From its second level on, a term is counted, as in 2 ¹A₁."""
    counts: Counter[str] = Counter()
    names: dict[int, str] = {}
    for state in states:
        if state["level"] not in names:
            counts[label := state["label"]] += 1
            names[state["level"]] = f"{counts[label]} " * bool(counts[label] > 1 and state["multiplicity"]) + label
    return [names[state["level"]] for state in states]


def _character(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.2f} ({'single' if value > _SINGLE else 'double' if value < _DOUBLE else 'mixed'})"
