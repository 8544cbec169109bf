"""XYZ files of one frame or many, with or without their two header lines; also Tinker's and QM9's."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from nomagic.io.geometries.block import charge_and_multiplicity, is_directive, read_block
from nomagic.io.geometries.columns import one_atom_a_line, read_rows
from nomagic.io.geometries.lines import PERIODIC, Atoms, Declared, Line, number, whole_number
from nomagic.io.geometry import GHOST, Geometry, atomic_number, element_symbol
from nomagic.io.text import excerpt

#: Reads one frame. A file's frames are counted before any is read.
Frame = Callable[[], Geometry]

_KEYS = {
    "charge": r"(?:(?:total|net|molecular)[\s_]?)?charge|chrg|chg",
    "multiplicity": r"(?:spin[\s_]?)?mult(?:iplicity)?",
    "unpaired": r"uhf|ms2|unpaired(?:[\s_]electrons)?",
    "spin": r"spin",
}
_STATED = {
    name: re.compile(rf"(?<![\w:])(?:{keys})\s*[=:\s]\s*[\"']?([+-]?[0-9.]*[0-9][+-]?)", re.IGNORECASE)
    for name, keys in _KEYS.items()
}
_UNITS = r"bohrs?|angstroms?|ångström"
_STATED_UNIT = re.compile(
    rf"(?:\bunits?\W{{0,4}}|\bin\s+|\bcoord\w*\W{{0,4}}|^\W*|[(\[])({_UNITS})\b"
    r"|(?:^\W*units?\W{0,4}|\b(?:length_)?units?\s*=\W{0,2}|\b(?:coord\w*|geometry)\W{0,4}(?:in\s+)?)(a\.?u|atomic)\b",
    re.IGNORECASE,
)


def looks_like_atom(line: Line) -> bool:
    words = (one_atom_a_line([line]) or [line])[0].words
    numbers = "".join("n" if number(word) is not None else "-" for word in words[:5])
    return bool(re.match(r".nnn|n-nnn|nnn-$", numbers))


def atom_count(line: Line) -> int | None:
    words = line.words
    counted = len(words) == 1 or (len(words) == 2 and words[1].lower().startswith("atom"))
    return int(words[0]) if counted and re.fullmatch(r"\+?[0-9]{1,9}", words[0]) else None


def xyz_frames(lines: list[Line], unit: str | None) -> list[Frame]:
    first = next(at for at, line in enumerate(lines) if line.words)
    remarks, lines = lines[:first], lines[first:]
    if _tinker_count(lines, 0):
        return _tinker_frames([line for line in lines if line.words], unit)
    if atom_count(lines[0]) is None:
        return _frames_without_counts(lines, remarks, unit)
    frames: list[Frame] = []
    at = 0
    while at < len(lines):
        end = min(at + 2, len(lines))
        while end < len(lines) and not (len(lines[end].text.strip()) < 30 and atom_count(lines[end]) is not None):
            end += 1
        frames.append(partial(_counted_frame, lines[at:end], remarks, unit))
        at = end
    return frames


def _counted_frame(lines: list[Line], remarks: list[Line], unit: str | None) -> Geometry:
    header, count, comments = lines[0], atom_count(lines[0]), lines[1:2]
    body = [line for line in lines[2:] if line.words]
    if body and body[-1].text.startswith("InChI="):  # QM9 ends with frequencies, SMILES and InChI
        body = body[:-3]
    comments += [line for line in body if is_directive(line)]
    rows = one_atom_a_line([line for line in body if not is_directive(line)])
    if comments and looks_like_atom(comments[0]) and len(first := one_atom_a_line(comments[:1])) + len(rows) == count:
        rows, comments = first + rows, comments[1:]
    layout = re.search(r'properties\s*=\s*"?([\w:]+)', comments[0].text, re.IGNORECASE) if comments else None
    if not rows:
        header.refuse(f"the atom count is {count}, but 0 atom lines follow")
    atoms = _in_declared_columns(rows, layout[1]) if layout else None
    atoms = atoms or read_rows(rows, [line.words for line in rows], spare_columns=True)
    if len(rows) != count:
        header.refuse(f"the atom count is {count}, but {len(rows)} atom lines follow")
    return _with_comments(atoms, remarks + comments, Declared(unit))


def _in_declared_columns(rows: list[Line], layout: str) -> Atoms:
    """Extended XYZ names its columns, and may have them in any order."""
    fields, starts, width = layout.lower().split(":"), {}, 0
    for name, columns in zip(fields[::3], fields[2::3], strict=False):
        starts[name] = width
        width += whole_number(columns) or 1
    species, position = starts.get("species", starts.get("z")), starts.get("pos")
    if species is None or position is None or position + 3 > width:
        rows[0].refuse(f"Properties={layout[:60]} does not name both the species and their positions")
    for line in rows:
        if len(line.words) != width:
            line.refuse(f"Properties= declares {width} columns, and this line has {len(line.words)}")
    chosen = [[line.words[species], *line.words[position : position + 3]] for line in rows]
    return read_rows(rows, chosen, spare_columns=False)


def _frames_without_counts(lines: list[Line], remarks: list[Line], unit: str | None) -> list[Frame]:
    """Blank lines part frames, if every part has the same atoms."""
    first, others = lines[0].words, [line for line in lines[1:] if line.words]
    numbers = sum(number(word.replace(",", ".")) is not None for word in first[1:4])
    damaged_atom = numbers >= (1 if element_symbol(first[0]) else 2)
    begins_z_matrix = len(first) == 1 and bool(others) and len(others[0].words) == 3
    if others and not (looks_like_atom(lines[0]) or damaged_atom or begins_z_matrix or is_directive(lines[0])):
        remarks, lines = [*remarks, lines[0]], lines[1:]  # a title

    def frame(own: Sequence[Line]) -> Geometry:
        declared = Declared(unit)
        return _with_comments(read_block(own, declared, spare_columns=True), remarks, declared)

    parts: list[list[Line]] = [[]]
    for line in lines:
        if line.words:
            parts[-1].append(line)
        elif not line.text.strip():
            parts.append([])
    parts = [part for part in parts if part]
    shared = [line for line in parts[0] if is_directive(line)]
    labels = {
        tuple(element_symbol(row.words[0]) for row in one_atom_a_line(part) if not is_directive(row))
        for part in parts
        if not all(map(is_directive, part))
    }
    if len(labels) == 1 and len(labels.pop()) > 1 and not any(all(map(is_directive, part)) for part in parts[1:]):
        own = [part for part in parts if not all(map(is_directive, part))]
        return [
            partial(frame, part if any(map(is_directive, part)) and part is parts[0] else _led(shared, part))
            for part in own
        ]
    return [partial(frame, lines)]


def _led(shared: list[Line], part: list[Line]) -> list[Line]:
    """A later frame with what the first one declared, unless it has its own charge."""
    repeats = charge_and_multiplicity(part[0]) is not None
    return [line for line in shared if not (repeats and charge_and_multiplicity(line))] + part


def _with_comments(atoms: Atoms, comments: Sequence[Line], declared: Declared) -> Geometry:
    for line in comments:
        text = line.text
        boundaries = re.search(r"\bpbc\s*=\s*[\"'\[]?((?:\s*,?\s*(?:true|false|[tf01])\b)+)", text, re.IGNORECASE)
        if re.search(r"[tT1]", boundaries[1]) if boundaries else re.search(r"\blattice\s*=", text, re.IGNORECASE):
            line.refuse(f"this is a periodic cell, and {PERIODIC} Lattice= and pbc= from this line")
        if (pair := charge_and_multiplicity(line)) and abs(pair[0]) < 10 and 0 < pair[1] < 20:
            declared.note(line, charge=pair[0], multiplicity=pair[1])
        for stated in _STATED_UNIT.finditer(text):
            declared.note_unit(line, stated[1] or stated[2])
        if "unit" not in declared.values and declared.flag is None and re.search(r"\bbohrs?\b", text, re.IGNORECASE):
            line.refuse("this speaks of bohr, so the coordinates could be in bohr or in angstrom: give --unit")
        _note_charge_and_spin(line, atoms, declared)
    return declared.geometry(atoms)


def _note_charge_and_spin(line: Line, atoms: Atoms, declared: Declared) -> None:
    for name, pattern in _STATED.items():
        for word in pattern.findall(line.text):
            value = number(word[-1] + word[:-1] if word[-1] in "+-" else word)
            if value is None or not value.is_integer() or abs(value) > 1000:
                line.refuse(f"the {name} must be a whole number, not {excerpt(word)}")
            if name == "charge":
                declared.note(line, charge=int(value))
                continue
            # Programs mean 2S or 2S + 1 by "spin". The electrons allow only one of the two.
            nuclear = sum(atomic_number(symbol) for symbol in atoms.symbols if not symbol.startswith(GHOST))
            unpaired = name == "unpaired" or (
                name == "spin" and (nuclear - declared.values.get("charge", 0) - value) % 2 == 0
            )
            declared.note(line, multiplicity=int(abs(value) + 1 if unpaired else value))


def _tinker_count(lines: Sequence[Line], at: int) -> int | None:
    """Tinker's first line is the count and a title, and its rows are numbered."""
    head, row = lines[at].words, lines[at + 1].words if at + 1 < len(lines) else []
    is_row = len(row) >= 5 and row[0] == "1" and number(row[1]) is None and looks_like_atom(lines[at + 1])
    titled = not looks_like_atom(lines[at]) and not charge_and_multiplicity(lines[at])
    return whole_number(head[0]) if is_row and titled else None


def _tinker_frames(lines: list[Line], unit: str | None) -> list[Frame]:
    def frame(header: Line, rows: list[Line]) -> Geometry:
        for line in rows:
            if len(line.words) > 5 and re.fullmatch(r"[HCNOSP][A-Z][0-9]*", name := line.words[1]):
                line.refuse(f"{name} could be a type of {name[0]} or another element: write the element's symbol")
        atoms = read_rows(rows, [line.words for line in rows], spare_columns=False)
        return _with_comments(atoms, [header], Declared(unit))

    frames: list[Frame] = []
    at = 0
    while at < len(lines):
        count = _tinker_count(lines, at) or lines[at].refuse("this is neither one of the atoms counted nor a new frame")
        if not 0 < count < len(lines) - at:
            lines[at].refuse(f"the atom count is {count}, but {len(lines) - at - 1} atom lines follow")
        frames.append(partial(frame, lines[at], lines[at + 1 : at + 1 + count]))
        at += 1 + count
    return frames
