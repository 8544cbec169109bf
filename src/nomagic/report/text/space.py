"""The parts of a summary that tell of an active space, of what lies outside it, and of local spins."""

from collections.abc import Sequence
from typing import Any

from nomagic.report.text.layout import Rows, cells, listed, table
from nomagic.wording import OUTER_METHODS, WAVENUMBERS, counted

#: It follows any uncertainty that is printed for an active space.
ONLY_WITHIN = "The uncertainties cover the active space alone, not the correlation outside it"
_LEAST_SHOWN, _MOST_SHELLS = 0.05, 4
_MOST_COLUMNS, _LEAST_MOMENT = 12, 0.01


def outer_name(found: dict[str, Any]) -> str:
    return OUTER_METHODS[found["outer_method"]]


def caveat(found: dict[str, Any]) -> list[str]:
    return [ONLY_WITHIN] * ("active_space" in found)


def space_rows(found: dict[str, Any]) -> Rows:
    if "active_space" not in found:
        return []
    orbitals = "those of the mean field"
    if found["orbitals_optimized"]:
        state = "optimised" if found.get("orbitals_converged", True) else "not converged"
        orbitals = f"{state} in {counted(found['orbital_steps'], 'step')}" if "orbital_steps" in found else state
    fitted = ", density-fitted" * (found.get("hamiltonian") == "density-fitted")
    size = f"{counted(found['active_electrons'], 'electron')} in {counted(found['active_orbitals'], 'orbital')}"
    return [
        ("Active", f"{size} ({found['active_space']})"),
        ("Mean field", found["mean_field"] + fitted),
        ("Orbitals", orbitals),
    ]


def space_block(found: dict[str, Any], with_rows: bool = True) -> list[str]:
    """The natural orbitals of the lowest state."""
    if "active_composition" not in found:
        return []
    orbitals = found["active_composition"]
    numbers = table(
        {
            "Orbital": cells(list(range(len(orbitals))), "d"),
            "Occupation": cells([own["occupation"] for own in orbitals], ".4f"),
        }
    )
    made_of = ["Atoms and shells", *(_shells(own["shells"]) for own in orbitals)]
    lines = [f"{start}  {end}" for start, end in zip(numbers.splitlines(), made_of, strict=True)]
    return ["\n".join([listed(space_rows(found))] * with_rows + lines)]


def _shells(shares: dict[str, float]) -> str:
    shown = [(shell, share) for shell, share in shares.items() if share >= _LEAST_SHOWN]
    if len(shown) > _MOST_SHELLS:  # alike atoms together
        atoms: dict[str, list[str]] = {}
        totals: dict[str, float] = {}
        for shell, share in shares.items():
            atom, kind = shell.split(" ", 1)
            atoms.setdefault(kind, []).append(atom)
            totals[kind] = totals.get(kind, 0.0) + share
        shown = [
            (f"{','.join(sorted(atoms[kind], key=int))} {kind}", total)
            for kind, total in totals.items()
            if total >= _LEAST_SHOWN
        ]
    return ", ".join(f"{share:.0%} [{shell}]" for shell, share in shown)


def local_block(names: Sequence[str] | None, state: dict[str, Any], of: str = "") -> list[str]:
    if names is None or "local_spins" not in state:
        return []
    names, matrix = list(names), state["local_spins"]
    columns = {f"Local spins{of}": names}
    columns |= (
        {"Charge": cells(state["charges"], "z.3f")}
        if "charges" in state
        else {"Electrons": cells(state["populations"], ".3f")}
    )
    columns["Spin population"] = cells(state["spin_populations"], "z.3f")
    shown = [at for at in range(len(names)) if matrix[at][at] > _LEAST_MOMENT]
    if len(shown) > _MOST_COLUMNS:
        columns["<S_A^2>"] = cells([row[at] for at, row in enumerate(matrix)], "z.3f")
        return [f"{table(columns)}\n--json and --plot give the whole matrix <S_A.S_B>"]
    columns |= {f"<S.S[{names[at]}]>": cells([row[at] for row in matrix], "z.3f") for at in shown}
    return [table(columns)]


def pair_lines(found: dict[str, Any]) -> list[str]:
    centres = found.get("magnetic_centres", ())
    if len(centres) < 3:
        return []
    if found["pair_couplings"] is None:
        return ["The states do not settle a J for each pair: the fit needs local orbitals, and all the spins"]
    factor, unit, style = (WAVENUMBERS, " cm^-1", "z.1f") if found["unit"] == "hartree" else (1.0, "", "z.8f")
    names = [list(found["fragments"])[at] for at in centres]
    columns = {f"J of each pair{unit and f' ({unit.strip()})'}": names}
    for name, column in zip(names, centres, strict=True):
        columns[f"[{name}]"] = cells(
            [None if row == column else factor * found["pair_couplings"][row][column] for row in centres], style
        )
    misfit = "there are as many conditions as unknowns, so no misfit can show"
    if found["pair_misfit"] is not None:
        misfit = f"the rms misfit is {factor * found['pair_misfit']:{style}}{unit}"
    return [f"{table(columns)}\nFor H = sum of 2 J S_A.S_B, fitted to {found['pair_fit_states']} states: {misfit}"]
