"""The molecule in the input of another program. Its method, basis and other settings are not read."""

import re
from itertools import groupby

from nomagic.io.geometries.block import read_block
from nomagic.io.geometries.columns import read_rows
from nomagic.io.geometries.lines import PERIODIC, Declared, Line, whole_number
from nomagic.io.geometry import Geometry
from nomagic.io.text import excerpt

ORCA = re.compile(r"^[ \t]*(\*[ \t]*(xyz|int|gzmt|pdb)\w*[ \t]|%coords\b)", re.IGNORECASE | re.MULTILINE)
PSI4 = re.compile(r"^[ \t]*molecule[ \t]*\w*[ \t]*\{", re.IGNORECASE | re.MULTILINE)
MOLDEN = re.compile(r"^[ \t]*\[atoms\]", re.IGNORECASE | re.MULTILINE)
TURBOMOLE = re.compile(r"^[ \t]*\$coord\b", re.IGNORECASE | re.MULTILINE)
_CHARGES = re.compile(r"\s*[+-]?[0-9]+([\s,]+[+-]?[0-9]+)+[\s,]*(!.*)?")


def is_gaussian(lines: list[Line]) -> bool:
    """A route that starts with #, which elsewhere starts a comment, and then the sections that must follow it."""
    sections = _sections(lines)
    route = [line for line in sections[0] if not line.text.lstrip().startswith("%")] if sections else []
    if not route or not route[0].text.lstrip().startswith("#"):
        return False
    return len(route) < len(sections[0]) or (len(sections) > 2 and bool(_CHARGES.fullmatch(sections[2][0].text)))


def read_gaussian(lines: list[Line], unit: str | None) -> Geometry:
    sections, declared = _sections(lines), Declared(unit)
    route = Line(sections[0][-1].place, " ".join(line.text for line in sections[0] if "%" not in line.text[:3]).lower())
    if re.search(r"geom\w*\W{1,3}(all)?ch(ec)?k", route.text):
        route.refuse("the geometry is in Gaussian's checkpoint file, not in this one")
    _require_one(lines, r"\s*--link1--", 0)
    if re.search(r"\bqst[23]\b", route.text):
        route.refuse("this input holds several geometries: keep just one")
    stated = re.search(r"\bunits?\s*=?\s*(\([^)]*\)|\w+)", route.text)
    units = [word for word in re.findall(r"\w+", stated[1]) if not word.startswith("deg")] if stated else []
    for word in units or ["angstrom"]:
        declared.note_unit(route, word)
    if len(sections) < 3 or not _CHARGES.fullmatch(sections[2][0].text):
        sections[-1][0].refuse("after the route and the title, a Gaussian input needs its charge and multiplicity")
    head, *atoms = sections[2]
    charge, multiplicity = head.numbers(head.text.partition("!")[0].replace(",", " ").split()[:2])  # fragments follow
    declared.note(head, charge=int(charge), multiplicity=int(multiplicity))
    used = {word.lstrip("+-").lower() for line in atoms for word in line.words[1:] if word.lstrip("+-")[:1].isalpha()}
    for section in sections[3:5]:  # variables and constants. Bonds or a basis may stand here instead.
        if any(re.split(r"[\s=,]", line.text.strip())[0].lower() in used for line in section):
            atoms += section
    return declared.geometry(read_block(atoms or [head], declared))


def read_orca(lines: list[Line], unit: str | None) -> Geometry:
    _require_one(lines, r"\s*\$new_job", 0)
    start, declared = _require_one(lines, ORCA.pattern), Declared(unit)
    head, words = lines[start], lines[start].text.partition("#")[0].replace("*", " ").lower().split()
    if words[0] == "%coords":
        head.refuse("a %coords block is not read: write the atoms as * xyz CHARGE MULTIPLICITY ... *")
    if words[0].endswith("file"):
        head.refuse(f"the atoms are in another file: give that one, with --charge and --spin ({excerpt(head.text)})")
    values = [value for word in words[1:] if (value := whole_number(word)) is not None]
    if len(values) != 2 or len(words) != 3 or words[0] not in ("xyz", "int", "internal", "gzmt"):
        head.refuse(f"expected * xyz, * int or * gzmt, then the charge and multiplicity, found {excerpt(head.text)}")
    declared.note(head, charge=values[0], multiplicity=values[1])
    keywords = [line for line in lines if re.match(r"\s*![^#]*\bbohrs\b", line.text, re.IGNORECASE)]
    declared.note_unit(keywords[0] if keywords else head, "bohr" if keywords else "angstrom")
    atoms = [Line(place, re.sub(r"\s+:", ":", text)) for place, text in _up_to(lines, start, r"\*", "*")]
    if words[0].startswith("int"):
        atoms = [_as_z_matrix_line(line, row) for row, line in enumerate(line for line in atoms if line.words)]
    return declared.geometry(read_block(atoms or [Line(head.place, "")], declared))


def read_psi4(lines: list[Line], unit: str | None) -> Geometry:
    start, declared = _require_one(lines, PSI4.pattern), Declared(unit)
    for line in lines:
        if changed := re.search(
            r"\.(set_(?:molecular_charge|multiplicity|geometry|units)|\w+\s*=(?!=))", line.text.partition("#")[0]
        ):
            name = lines[start].text.partition("{")[0].split()[1:]
            if changed[1].startswith("set_") or line.text.strip().partition(".")[0] in name:
                line.refuse("this changes the molecule outside its block: put the value inside")
    opened = [Line(lines[start].place, lines[start].text.partition("{")[2]), *lines[start + 1 :]]
    atoms = read_block(_up_to([lines[start], *opened], 0, r"\}", "}"), declared)
    declared.note_unit(lines[start], declared.values.get("unit", "angstrom"))
    return declared.geometry(atoms)


def read_molden(lines: list[Line], unit: str | None) -> Geometry:
    start, declared = _require_one(lines, MOLDEN.pattern), Declared(unit)
    declared.note_unit(lines[start], lines[start].text.partition("]")[2].strip(" \t()"))
    rows = _section_after(lines, start, "[")
    for line in rows:
        if len(line.words) != 6:
            line.refuse(f"expected a name, its number, its atomic number and x y z, found {excerpt(line.text)}")
    # With a core potential the third column is the charge that is left, and it is 0 for a ghost.
    named = [["@" * (words[2] == "0") + words[0], *words[3:]] for words in (line.words for line in rows)]
    return declared.geometry(read_rows(rows, named, spare_columns=False))


def read_turbomole(lines: list[Line], unit: str | None) -> Geometry:
    start, declared = _require_one(lines, TURBOMOLE.pattern), Declared(unit)
    for line in lines:
        if re.match(r"\s*\$(periodic\s+[1-3]|cell|lattice)", line.text, re.IGNORECASE):
            line.refuse(f"this is a periodic cell, and {PERIODIC} its groups")
        if re.match(r"\s*\$(eht|chrg|spin|charge)", line.text, re.IGNORECASE):
            line.refuse("this group is not read: delete it, and give --charge and --spin")
    declared.note_unit(lines[start], " ".join(lines[start].words[1:]) or "bohr")
    rows = _section_after(lines, start, "$")
    unflagged = [line.words[:4] if line.words[4:] == ["f"] else line.words for line in rows]  # f: fixed in place
    return declared.geometry(read_rows(rows, unflagged, spare_columns=False))


def _sections(lines: list[Line]) -> list[list[Line]]:
    content = (line for line in lines if not line.text.lstrip().startswith("!"))
    return [list(group) for filled, group in groupby(content, lambda line: bool(line.text.strip())) if filled]


def _require_one(lines: list[Line], pattern: str, allowed: int = 1) -> int:
    """Where the line that matches is."""
    found = [at for at, line in enumerate(lines) if re.match(pattern, line.text, re.IGNORECASE)]
    if len(found) > allowed:
        lines[found[allowed]].refuse("this input holds several geometries or jobs: keep just one")
    return found[0] if found else -1


def _up_to(lines: list[Line], start: int, closing: str, shown: str) -> list[Line]:
    """What stands between the line `start` and the closing mark."""
    for end in range(start + 1, len(lines)):
        last, *after = re.split(closing, lines[end].text.partition("#")[0], maxsplit=1)
        if after:
            if after[0].strip():
                lines[end].refuse(f"{excerpt(after[0])} follows the closing {shown}")
            return [*lines[start + 1 : end], Line(lines[end].place, last)]
    lines[start].refuse(f"the file is cut short: this block has no closing {shown}")


def _section_after(lines: list[Line], start: int, opening: str) -> list[Line]:
    ends = (at for at in range(start + 1, len(lines)) if lines[at].text.lstrip().startswith(opening))
    rows = [line for line in lines[start + 1 : next(ends, None)] if line.words]
    return rows or lines[start].refuse("no atoms follow")


def _as_z_matrix_line(line: Line, row: int) -> Line:
    """ORCA lists three atoms and then three values, with zeros for those that the first rows do not need."""
    if len(words := line.words) != 7:
        line.refuse(f"expected an element, three atoms, a distance and two angles, found {excerpt(line.text)}")
    pairs = [f"{words[at]} {words[at + 3]}" for at in range(1, 1 + min(row, 3))]
    return Line(line.place, " ".join([words[0], *pairs]))
