"""The parts of a summary that tell of an active space, of what lies outside it, and of local spins."""

from collections import defaultdict

from nomagic.aliases import JsonObject
from nomagic.report.quantities import CM, choose_unit, find_moments
from nomagic.report.text.layout import Rows, cells, column, format_rows, format_table
from nomagic.wording import OUTER_METHODS, counted

_LEAST_SHOWN, _MOST_SHELLS, _MOST_COLUMNS = 0.05, 4, 12


def outer_name(record: JsonObject) -> str:
    return OUTER_METHODS[record["outer_method"]]


def space_rows(record: JsonObject) -> Rows:
    if "active_space" not in record:
        return []
    orbitals = "those of the mean field"
    if record["orbitals_optimized"]:
        state = "optimised" if record.get("orbitals_converged", True) else "not converged"
        orbitals = f"{state} in {counted(record['orbital_steps'], 'step')}" if "orbital_steps" in record else state
    fitted = ", density-fitted" * (record.get("hamiltonian") == "density-fitted")
    size = f"{counted(record['active_electrons'], 'electron')} in {counted(record['active_orbitals'], 'orbital')}"
    return [
        ("Active", f"{size} ({record['active_space']})"),
        ("Mean field", record["mean_field"] + fitted),
        ("Orbitals", orbitals),
    ]


def orbital_block(record: JsonObject, with_rows: bool = True) -> list[str]:
    """The natural orbitals of the lowest state."""
    if "active_composition" not in record:
        return []
    orbitals = record["active_composition"]
    numbers = {"Orbital": cells(range(len(orbitals)), "d"), "Occupation": column(orbitals, "occupation", ".4f")}
    made_of = ["Atoms and shells", *(_format_shells(orbital["shells"]) for orbital in orbitals)]
    lines = [f"{start}  {end}" for start, end in zip(format_table(numbers).splitlines(), made_of, strict=True)]
    return ["\n".join([format_rows(space_rows(record))] * with_rows + lines)]


def _format_shells(shares: dict[str, float]) -> str:
    if sum(share >= _LEAST_SHOWN for share in shares.values()) > _MOST_SHELLS:  # alike atoms together
        atoms, totals = defaultdict(list), defaultdict[str, float](float)
        for shell, share in shares.items():
            atom, kind = shell.split(" ", 1)
            atoms[kind].append(atom)
            totals[kind] += share
        shares = {f"{','.join(sorted(atoms[kind], key=int))} {kind}": total for kind, total in totals.items()}
    return ", ".join(f"{share:.0%} [{shell}]" for shell, share in shares.items() if share >= _LEAST_SHOWN)


def local_spin_block(record: JsonObject, state: JsonObject, which: str = "") -> list[str]:
    """The populations of the fragments and <S_A·S_B> in one `state`, which `which` names in the title."""
    if record.get("fragments") is None or "local_spins" not in state:
        return []
    names, matrix = list(record["fragments"]), state["local_spins"]
    title, key, style = ("Charge", "charges", "z.3f") if "charges" in state else ("Electrons", "populations", ".3f")
    columns = {f"Local spins{which}": names, title: cells(state[key], style)}
    columns["Spin population"] = cells(state["spin_populations"], "z.3f")
    if len(shown := find_moments(matrix)) > _MOST_COLUMNS:
        columns["<S_A^2>"] = cells([row[at] for at, row in enumerate(matrix)], "z.3f")
        return [f"{format_table(columns)}\n--json and --plot give the whole matrix <S_A.S_B>"]
    columns |= {f"<S.S[{names[at]}]>": cells([row[at] for row in matrix], "z.3f") for at in shown}
    return [format_table(columns)]


def pair_block(record: JsonObject) -> list[str]:
    """A ladder's J for each pair of three or more magnetic centres."""
    if len(centres := record.get("magnetic_centres", ())) < 3:
        return []
    if (couplings := record["pair_couplings"]) is None:
        return ["The states do not settle a J for each pair: the fit needs local orbitals, and all the spins"]
    unit, names = choose_unit(record, CM), list(record["fragments"])
    style = "z.1f" if unit == CM else "z.8f"
    columns = {f"J of each pair{unit.heading}": [names[a] for a in centres]}
    for b in centres:
        columns[f"[{names[b]}]"] = cells([None if a == b else unit.factor * couplings[a][b] for a in centres], style)
    misfit = "there are as many conditions as unknowns, so no misfit can show"
    if record["pair_misfit"] is not None:
        misfit = f"the rms misfit is {unit.factor * record['pair_misfit']:{style}}{unit.suffix}"
    fit = f"For H = sum of 2 J S_A.S_B, fitted to {record['pair_fit_states']} states: {misfit}"
    return [f"{format_table(columns)}\n{fit}"]
