"""The summaries of one state. The best number comes first."""

import math
from typing import Any

from nomagic.report.text.layout import Rows, cells, cells_with_errors, frozen_core, listed, molecule, table, target
from nomagic.report.text.space import local_block, outer_name, space_block, space_rows
from nomagic.wording import counted, with_error

_SPINS = {"even": "even spin (singlets, quintets, ...)", "odd": "odd spin (triplets, septets, ...)"}
_MOST_LISTED = 8
_ROOT_COLUMNS = (
    ("With PT2 (estimate)", "pt2_energies", ".8f"),
    ("Total (estimate)", "total_energies", ".8f"),
    ("<S^2>", "s2_roots", ".4f"),
    ("Excitation (eV)", "excitation_energies_ev", ".4f"),
    ("Oscillator strength", "oscillator_strengths", ".4f"),
)


def run_summary(result: Any) -> str:
    found, unit = result.to_dict(), " Ha" * (result.unit == "hartree")
    parts = [
        listed(_energies(found, unit) + _system(found) + _state(result, found, unit) + _ending(result, found, unit))
    ]
    if len(result.energies) > 1:
        parts.append("\n".join([_roots(found), *_scope_of_roots(found)]))
    if "gradient" in found:
        axes = {axis: [f"{row[at]:z.7f}" for row in found["gradient"]] for at, axis in enumerate("xyz")}
        parts.append(table({"Gradient (Ha/bohr)": result.problem.description["atoms"]} | axes))
    return "\n\n".join(parts + space_block(found, with_rows=False) + local_block(found.get("fragments"), found))


def pyscf_lines(result: Any) -> list[str]:
    """What a PySCF method notes when it ends."""
    found, lines = result.to_dict(), [f"Start: {start}"] if (start := result.describe_start()) else []
    lines += frozen_core(found)
    spins = found.get("s2_roots", [found["s2"]] * len(result.energies))
    spins = ["" if value is None else f"  <S^2> = {value:.4f}" for value in spins]
    state = "" if result.converged else f"  (not converged: {result.stop_reason})"
    energies = f"{result.energy:.12g}  E_corr = {result.energy - found['reference_energy']:.12g}"
    lines.append(f"E(NOMAGIC, {counted(result.components, 'determinant')}) = {energies}{spins[0]}{state}")
    if len(result.energies) > 1:
        lines += [f"root {root}  E = {energy:.12g}{spins[root]}" for root, energy in enumerate(result.energies)]
        lines += _scope_of_roots(found)
    if result.pt2_energy is not None:
        lines.append(f"E(NOMAGIC + PT2) = {result.pt2_energy:.12g}  (an estimate, not a bound)")
    for root, own in enumerate(result.extrapolations):
        if own.energy is not None:
            name = "extrapolated" + f", root {root}" * (len(result.energies) > 1)
            lines.append(f"E({name}) = {with_error(own.energy, own.error)}  (an estimate, not a bound)")
    return lines + [f"{name}: {text}" for name, text in _search(found, " Ha")]


def afqmc_summary(found: dict[str, Any]) -> str:
    unit = " Ha" * (found["unit"] == "hartree")
    energy = f"{found['energy']:.6f} (too short for an error bar)"
    if found["error"] is not None:
        energy = with_error(found["energy"], found["error"]) + unit
    return listed(
        [
            ("Energy", f"{energy} (phaseless AFQMC; not a bound)"),
            *target(found, unit),
            ("System", found["system"]),
            ("Trial", f"{found['trial_energy']:.8f}{unit}, {counted(found['determinants'], 'determinant')}"),
            ("Walkers", f"{found['walkers']}, with multiplicity {found['multiplicity']}"),
            ("Steps", f"{found['steps']}, of which {found['equilibration_steps']} are left out as equilibration"),
            ("Time step", f"{found['time_step']:g} (its bias is not in the error bar)"),
            ("Error bar", "reliable" if found["reliable"] else "not reliable: the run is too short"),
            ("Time", f"{found['seconds']:.1f} s ({found['stop_reason']})"),
        ]
    )


def _energies(found: dict[str, Any], unit: str) -> Rows:
    rows = []
    if "outer_method" in found:
        total, name = found["total_energy"], outer_name(found)
        with_it = f"with {name}, which adds {found['outer_correction'] or 0:.8f}; an estimate, whose error is not known"
        rows.append(("Total", f"none: {name} was not reached" if total is None else f"{total:.8f}{unit} ({with_it})"))
    if (estimate := found.get("extrapolated_energy")) is not None:
        axis = "second-order correction" if found["extrapolation_axis"] == "pt2" else "variance"
        number = with_error(estimate, found["extrapolation_error"])
        how = (
            "it and its uncertainty cover the active space alone"
            if "active_space" in found
            else f"extrapolated to zero {axis}"
        )
        rows += [("Estimate", f"{number}{unit} ({how}; not a bound)"), *target(found, unit)]
    if found.get("pt2_energy") is not None:
        rows.append(("With PT2", f"{found['pt2_energy']:.10f}{unit} (an estimate; not a bound)"))
    fitted = " (of the density-fitted Hamiltonian)" * (found.get("hamiltonian") == "density-fitted")
    rows.append(("Energy", f"{found['energy']:.10f}{unit}{fitted}"))
    if estimate is None and "extrapolated_energy" in found:
        rows += [("Estimate", "none"), *target(found, unit)]
    return rows


def _system(found: dict[str, Any]) -> Rows:
    rows = [("System", found["system"])]
    if "formula" in found:
        rows.append(("Molecule", molecule(found)))
    rows += space_rows(found)
    if "frozen_core" in found:
        rows.append(("Frozen core", found["frozen_core"]))
    if not found.get("sector") and "finer_sector" not in found:
        rows.append(("Components", f"{found['components']} ({found['method']})"))
        return rows + [("Symmetry", "none to project on")] * ("sector" in found)
    sector = f"{found['sector']} of {found['symmetry']}" if found["sector"] else ""
    sector = "; within it ".join(filter(None, [sector, found.get("finer_sector")]))
    remark = " (as named)" if "named_sector" in found else " (not settled)" * (not found["sector_settled"])
    size = f"{found['components']} independent, {found['expanded_components']} with their images"
    return [*rows, ("Components", size), ("Sector", sector + remark)]


def _state(result: Any, found: dict[str, Any], unit: str) -> Rows:
    rows = []
    if "reference_energy" in found:
        rows.append(("Reference", f"{found['reference_energy']:.10f}{unit}"))
        rows.append(("Correlation", f"{result.energy - found['reference_energy']:.10f}{unit}"))
    if start := result.describe_start():
        rows.append(("Start", start))
    if found.get("s2") is not None:
        rows.append(("<S^2>", f"{found['s2']:.4f}" + " (projected)" * bool(result.settings.get("project_spin"))))
    if "dipole" in found:
        rows.append(("Dipole", f"{math.hypot(*found['dipole']):.4f} D"))
    if found.get("variance") is not None:
        rows.append(("Variance", f"{found['variance']:.3e}{unit and ' Ha^2'}"))
    if result.pt2_energy is not None:
        rows.append(("PT2", f"{result.pt2_correction:.10f}{unit}"))
    return rows


def _search(found: dict[str, Any], unit: str) -> Rows:
    if found["lower_state_search"] is None:
        has_estimate = found.get("extrapolated_energy") is not None or found.get("pt2_energy") is not None
        return [("Search", "none was completed, so a lower state may exist")] * has_estimate
    ties = [
        f"{tie['sector'] or 'another state'} at {with_error(tie['gap'], tie['error'])}{unit}"
        for tie in found.get("near_ties", [])
    ]
    tied = f"{_some(ties, '; ', 3)}, measured from the estimate, whose uncertainty allows for it"
    return [("Search", found["lower_state_search"])] + [("Near tie", tied)] * bool(ties)


def _ending(result: Any, found: dict[str, Any], unit: str) -> Rows:
    state = "yes" if result.converged else f"no: not converged ({result.stop_reason})"
    if result.converged and result.stop_reason == "nothing left to add":
        state = "yes (no further component lowers the energy)"
    return [*_search(found, unit), ("Converged", state), ("Time", f"{result.seconds:.1f} s")]


def _roots(found: dict[str, Any]) -> str:
    count = len(found["energies"])
    columns = {"Root": cells(list(range(count)), "d")}
    if "extrapolated_energies" in found:
        columns["Estimate"] = cells_with_errors(found["extrapolated_energies"], found["extrapolation_errors"])
    columns["Energy"] = cells(found["energies"], ".10f")
    for title, key, style in _ROOT_COLUMNS:
        if key in found:
            columns[title] = [""] * (count - len(found[key])) + cells(found[key], style)
    return table(columns)


def _scope_of_roots(found: dict[str, Any]) -> list[str]:
    """Projected roots are those of one sector."""
    if not found.get("sector") and "finer_sector" not in found:
        return []
    spatial, _, parity = found["sector"].rpartition(",")
    if "s2" not in found or parity not in _SPINS:
        spatial, parity = ",".join(filter(None, [found["sector"], found.get("finer_sector")])), ""
    words = [f"{spatial} symmetry" * bool(spatial), _SPINS.get(parity, "")]
    if "multiplicity" in found:
        words[1] = f"multiplicity {found['multiplicity']}"
    others = f" ({_some(found['other_sectors'], ' ', _MOST_LISTED)})" if found.get("other_sectors") else ""
    return [
        f"These are only the states of {' and '.join(filter(None, words))}: others may lie between them.",
        f"For those, use `nomagic spectrum`, name another --sector{others}, or leave out --project.",
    ]


def _some(items: list[str], between: str, most: int) -> str:
    return between.join(items[:most]) + f" and {len(items) - most} more" * (len(items) > most)
