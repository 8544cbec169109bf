"""Results as people read them."""

import math
from typing import Any

_ESTIMATE_COLUMNS = (
    ("With PT2 (estimate)", "pt2_energy", ".8f"),
    ("Estimate", "extrapolated_energy", ".8f"),
    ("+/-", "extrapolation_error", ".2g"),
)
_ROOT_COLUMNS = (
    ("With PT2 (estimate)", "pt2_energies", ".8f"),
    ("Estimate", "extrapolated_energies", ".8f"),
    ("+/-", "extrapolation_errors", ".2g"),
    ("<S^2>", "s2_roots", ".4f"),
    ("Excitation (eV)", "excitation_energies_ev", ".4f"),
    ("Oscillator strength", "oscillator_strengths", ".4f"),
)


def run_summary(result: Any) -> str:
    found, unit = result.to_dict(), " Ha" * (result.unit == "hartree")
    rows = [("System", found["system"]), ("Components", f"{result.components} ({found['method']})")]
    if "formula" in found:
        rows.insert(1, ("Molecule", _molecule(found)))
    if "frozen_core" in found:
        rows.insert(2, ("Frozen core", found["frozen_core"]))
    if "sector" in found:
        rows[-1] = ("Components", f"{result.components} independent, {found['expanded_components']} with their images")
        rows.append(
            (
                "Sector",
                f"{found['sector'] or 'all'} of {found['symmetry']}"
                + (f"; within it {found['finer_sector']}" if "finer_sector" in found else "")
                + " (not settled)" * (not found["sector_settled"]),
            )
        )
    fitted = " (of the density-fitted Hamiltonian)" * (found.get("hamiltonian") == "density-fitted")
    rows.append(("Energy", f"{result.energy:.10f}{unit}{fitted}"))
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
        rows.append(("With PT2", f"{result.pt2_energy:.10f}{unit} (an estimate; not a bound)"))
    if result.extrapolated_energy is not None:
        axis = "second-order correction" if found["extrapolation_axis"] == "pt2" else "variance"
        estimate = f"{result.extrapolated_energy:.8f} +/- {result.extrapolation_error:.2g}{unit}"
        rows.append(("Estimate", f"{estimate} (extrapolated to zero {axis}; not a bound)"))
    elif "extrapolated_energy" in found:
        rows.append(("Estimate", "none"))
    if "target_met" in found:
        rows.append(("Target", f"{found['target_error']:g}{unit}: {'met' if found['target_met'] else 'not met'}"))
    rows.append(("Converged", "yes" if result.converged else f"no: not converged ({result.stop_reason})"))
    if result.stop_reason == "nothing left to add":
        rows[-1] = ("Converged", "yes (no further component lowers the energy)")
    rows.append(("Time", f"{result.seconds:.1f} s"))
    lines = [f"{name:<12} {value}" for name, value in rows]
    if len(result.energies) > 1:
        columns = {
            "Root": [str(root) for root in range(len(result.energies))],
            "Energy": [f"{e:.10f}" for e in result.energies],
        }
        for title, key, style in _ROOT_COLUMNS:
            if key in found:
                columns[title] = [""] * (len(result.energies) - len(found[key])) + _cells(found[key], style)
        lines += ["", _table(columns)]
    if "gradient" in found:
        columns = {"Gradient (Ha/bohr)": result.problem.description["atoms"]}
        lines += [
            "",
            _table(columns | {axis: [f"{row[at]:z.7f}" for row in found["gradient"]] for at, axis in enumerate("xyz")}),
        ]
    return "\n".join(lines)


def pyscf_lines(result: Any) -> list[str]:
    """What a PySCF method notes when it ends."""
    found, lines = result.to_dict(), [f"Start: {start}"] if (start := result.describe_start()) else []
    lines += _frozen_core(found)
    spins = found.get("s2_roots", [found["s2"]] * len(result.energies))
    spins = ["" if value is None else f"  <S^2> = {value:.4f}" for value in spins]
    state = "" if result.converged else f"  (not converged: {result.stop_reason})"
    energies = f"{result.energy:.12g}  E_corr = {result.energy - found['reference_energy']:.12g}"
    lines.append(f"E(NOMAGIC, {result.components} determinants) = {energies}{spins[0]}{state}")
    if len(result.energies) > 1:
        lines += [f"root {root}  E = {energy:.12g}{spins[root]}" for root, energy in enumerate(result.energies)]
    if result.pt2_energy is not None:
        lines.append(f"E(NOMAGIC + PT2) = {result.pt2_energy:.12g}  (an estimate, not a bound)")
    for root, own in enumerate(result.extrapolations):
        if own.energy is not None:
            name = "extrapolated" + f", root {root}" * (len(result.energies) > 1)
            lines.append(f"E({name}) = {own.energy:.10g} +/- {own.error:.2g}  (an estimate, not a bound)")
    return lines


def afqmc_summary(found: dict[str, Any]) -> str:
    unit = " Ha" * (found["unit"] == "hartree")
    error = "(too short for an error bar)" if found["error"] is None else f"+/- {found['error']:.2g}{unit}"
    rows = [
        ("System", found["system"]),
        ("Trial", f"{found['trial_energy']:.8f}{unit}, {found['determinants']} determinants"),
        ("Energy", f"{found['energy']:.6f} {error} (phaseless AFQMC; not a bound)"),
        ("Walkers", f"{found['walkers']}, with multiplicity {found['multiplicity']}"),
        ("Steps", f"{found['steps']}, of which {found['equilibration_steps']} are left out as equilibration"),
        ("Time step", f"{found['time_step']:g} (its bias is not in the error bar)"),
        ("Error bar", "reliable" if found["reliable"] else "not reliable: the run is too short"),
    ]
    if "target_met" in found:
        rows.append(("Target", f"{found['target_error']:g}{unit}: {'met' if found['target_met'] else 'not met'}"))
    rows.append(("Time", f"{found['seconds']:.1f} s ({found['stop_reason']})"))
    return "\n".join(f"{name:<12} {value}" for name, value in rows)


def _molecule(found: dict[str, Any]) -> str:
    return f"{found['formula']}, charge {found['charge']}, spin {found['spin']} (N_alpha - N_beta)"


def _frozen_core(found: dict[str, Any]) -> list[str]:
    return [f"Frozen core: {found['frozen_core']}"] if "frozen_core" in found else []


def scan_table(summary: dict[str, Any]) -> str:
    def column(key: str, style: str) -> list[str]:
        return _cells([point[key] for point in summary["points"]], style)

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
            _molecule(summary),
            *_frozen_core(summary),
            _table(columns),
            *notes,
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
    lines = [summary["system"], *_frozen_core(summary), _table(columns)]
    if summary["coupling"] is not None:
        coupling, residual = (
            f"{factor * summary[key]:{style}}{small and ' cm^-1'}" for key in ("coupling", "residual")
        )
        check = f"The fit's rms residual is {residual}" if len(states) > 2 else "Two levels leave no residual"
        lines += [f"J = {coupling}, with {summary['convention']}", check]
    state = "converged" if summary["converged"] else "not converged, or not complete"
    return "\n".join([*lines, f"{state}; {summary['seconds']:.1f} s"])


def _estimates(rows: list[dict[str, Any]]) -> dict[str, list[str]]:
    return {
        title: _cells([row.get(key) for row in rows], style)
        for title, key, style in _ESTIMATE_COLUMNS
        if key in rows[0]
    }


def _cells(values: list[Any], style: str) -> list[str]:
    return ["-" if value is None else format(value, style) for value in values]


def _table(columns: dict[str, list[str]]) -> str:
    padded = [
        [cell.rjust(max(map(len, [title, *cells]))) for cell in (title, *cells)] for title, cells in columns.items()
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
