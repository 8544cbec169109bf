"""A molecule as quantum chemists type it: a charge and multiplicity, a unit, atoms, and variables."""

import re
from collections.abc import Sequence

from nomagic.io.geometries.columns import one_atom_a_line, read_rows
from nomagic.io.geometries.lines import Atoms, Declared, Line, number, whole_number
from nomagic.io.geometries.z_matrix import read_z_matrix
from nomagic.io.geometry import element_symbol, nuclear_charge
from nomagic.io.text import excerpt

_UNIT = re.compile(r"units?[\s=:]+(\S+)|(bohrs?|angstroms?)", re.IGNORECASE)
_NAME = re.compile(r"[A-Za-z_]\w*")
# These say how a program is to orient the molecule or lay out its input, which changes no energy.
_IDLE = re.compile(r"symmetry[\s=]+\w+|no_?com|no_?reorient|(variables|constants):?", re.IGNORECASE)
_FRAGMENT = "--"


def is_directive(line: Line) -> bool:
    content = " ".join(line.words)
    return bool(_UNIT.fullmatch(content) or _IDLE.fullmatch(content) or charge_and_multiplicity(line))


def charge_and_multiplicity(line: Line) -> tuple[int, int] | None:
    values = [value for word in line.words if (value := whole_number(word)) is not None]
    return (values[0], values[1]) if len(values) == len(line.words) == 2 else None


def read_block(lines: Sequence[Line], declared: Declared, *, spare_columns: bool = False) -> Atoms:
    """Notes what the lines declare, and returns their atoms."""
    atoms: list[Line] = []
    variables: dict[str, tuple[Line, float]] = {}
    fragments: list[list[Line]] = [[]]
    for line in one_atom_a_line(lines):
        content, assignment = " ".join(line.words), " ".join(line.words).replace("=", " ").split()
        if unit := _UNIT.fullmatch(content):
            declared.note_unit(line, unit[1] or unit[2])
        elif content == _FRAGMENT:
            fragments.append([])
        elif _IDLE.fullmatch(content):
            continue
        elif len(assignment) == 2 and _NAME.fullmatch(assignment[0]) and (atoms or "=" in content):
            value = line.numbers(assignment[1:])[0]
            if variables.setdefault(assignment[0].lower(), (line, value))[1] != value:
                line.refuse(f"{assignment[0]} has another value earlier")
        else:
            fragments[-1].append(line)
            atoms += [line] * (len(fragments[-1]) > 1 or not charge_and_multiplicity(line))
    if not atoms:
        (lines[-1] if lines else Line("the geometry", "")).refuse("there are no atoms")
    _note_charges(fragments, declared)
    rows = _substitute(atoms, variables)
    if len(rows[0]) == 1:
        if declared.point_charges:
            atoms[0].refuse("point charges need Cartesian atoms, since programs lay out a Z-matrix differently")
        return read_z_matrix(atoms, rows)
    is_dummy = [len(row) == 4 and re.fullmatch(r"(x|da|bq)[0-9]*", row[0].lower()) for row in rows]
    real = [at for at in range(len(rows)) if not is_dummy[at]] or [0]
    return read_rows([atoms[at] for at in real], [rows[at] for at in real], spare_columns=spare_columns)


def _note_charges(fragments: list[list[Line]], declared: Declared) -> None:
    """As in Psi4, fragments add up with their spins aligned, unless the whole molecule's values come first.

    One that states nothing is neutral, with the least spin that it can have.
    """
    filled = list(filter(None, fragments))
    if len(filled[0]) == 1 and charge_and_multiplicity(filled[0][0]):
        filled = filled[:1]
    stated = [charge_and_multiplicity(part[0]) for part in filled]
    electrons = [nuclear_charge(filter(None, (element_symbol(line.words[0]) for line in part))) for part in filled]
    pairs = [pair or (0, count % 2 + 1) for pair, count in zip(stated, electrons, strict=True)]
    for part, (_, multiplicity) in zip(filled, pairs, strict=True):
        if multiplicity < 1:
            part[0].refuse(f"the multiplicity must be at least 1, not {multiplicity}")
    charge, unpaired = sum(pair[0] for pair in pairs), sum(pair[1] - 1 for pair in pairs)
    if any(stated) or (len(filled) > 1 and unpaired):
        declared.note(filled[0][0], charge=charge, multiplicity=unpaired + 1)


def _substitute(atoms: list[Line], variables: dict[str, tuple[Line, float]]) -> list[list[str]]:
    rows, unused = [line.words for line in atoms], dict(variables)
    for row in rows if variables else ():
        # In a Z-matrix every other word names an atom, and its label may also be a variable's name.
        for at in range(2, len(row), 2) if len(rows[0]) == 1 else range(1, len(row)):
            if (name := row[at].lower().lstrip("+-")) in variables and number(row[at]) is None:
                row[at] = repr(variables[name][1] * (-1 if row[at].startswith("-") else 1))
                unused.pop(name, None)
    for line, _ in unused.values():
        line.refuse(f"{excerpt(line.text)} is neither an element with x y z nor a variable that an atom uses")
    return rows
