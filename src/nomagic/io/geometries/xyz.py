"""XYZ files of one frame or many, with or without their two header lines; also Tinker's and QM9's."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from nomagic.io.geometries.block import charge_and_multiplicity, is_directive, read_block
from nomagic.io.geometries.columns import one_atom_a_line, read_rows
from nomagic.io.geometries.comments import note_keys, note_pair, note_total, note_unit
from nomagic.io.geometries.lines import PERIODIC, Atoms, Declared, Line, number, split_at, whole_number
from nomagic.io.geometry import Geometry, atomic_number, begins_with_element, element_symbol, nuclear_charge

#: Reads one frame. A file's frames are counted before any is read.
Frame = Callable[[], Geometry]

_AFTER_COUNT = re.compile(r"(?i:atom.*|(bohrs?|ang|angstroms?))|(au|AU)")  # Psi4 puts the unit there


def looks_like_atom(line: Line) -> bool:
    words = (one_atom_a_line([line]) or [line])[0].words
    numbers = "".join("n" if number(word) is not None else "-" for word in words[:5])
    return bool(re.match(r".nnn|n-nnn|nnn-$", numbers))


def atom_count(line: Line) -> int | None:
    words = line.words
    counted = len(words) == 1 or (len(words) == 2 and _AFTER_COUNT.fullmatch(words[1]))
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
        frames.append(partial(_read_counted_frame, lines[at:end], remarks, unit))
        at = end
    return frames


def _read_counted_frame(lines: list[Line], remarks: list[Line], unit: str | None) -> Geometry:
    header, count, comments = lines[0], atom_count(lines[0]), lines[1:2]
    body = [line for line in lines[2:] if line.words]
    if body and body[-1].text.startswith("InChI="):  # QM9 ends with frequencies, SMILES and InChI
        body = body[:-3]
    comments += [line for line in lines[2:] if is_directive(line) or not line.words]
    rows = one_atom_a_line([line for line in body if not is_directive(line)])
    if comments and looks_like_atom(comments[0]) and len(first := one_atom_a_line(comments[:1])) + len(rows) == count:
        rows, comments = first + rows, comments[1:]
    layout = re.search(r'properties\s*=\s*"?([\w:]+)', comments[0].text, re.IGNORECASE) if comments else None
    if not rows:
        header.refuse(f"the atom count is {count}, but 0 atom lines follow")
    columns = _declared_columns(rows, layout[1]) if layout else {}
    chosen = _species_and_positions(rows, columns) if layout else [line.words for line in rows]
    atoms = read_rows(rows, chosen, spare_columns=True)
    if len(rows) != count:
        header.refuse(f"the atom count is {count}, but {len(rows)} atom lines follow")
    declared = Declared(unit)
    if (after := _AFTER_COUNT.fullmatch(header.words[-1])) and any(after.groups()):
        declared.note_unit(header, after[0])
    _note_comments(atoms, remarks + comments, declared)
    for name in sorted(columns, key=lambda name: "charge" not in name):  # the charge settles which spins are possible
        total = sum(number(word) or 0.0 for words in columns[name] for word in words)
        note_total(comments[0], name, total, nuclear_charge(atoms.symbols), declared)
    if not layout:
        _ask_about_fifth_column(rows, atoms, declared)
    return declared.geometry(atoms)


def _declared_columns(rows: list[Line], layout: str) -> dict[str, list[list[str]]]:
    """Extended XYZ names its columns, and may have them in any order. For each name, the words of each row."""
    fields, spans, width = layout.lower().split(":"), {}, 0
    for name, count in zip(fields[::3], fields[2::3], strict=False):
        spans[name] = slice(width, width := width + (whole_number(count) or 1))
    if not {"species", "z"} & set(spans) or "pos" not in spans or spans["pos"].stop - spans["pos"].start != 3:
        rows[0].refuse(f"Properties={layout[:60]} does not name both the species and their positions")
    table = [line.words for line in rows]
    for line, words in zip(rows, table, strict=True):
        if len(words) != width:
            line.refuse(f"Properties= declares {width} columns, and this line has {len(words)}")
    return {name: [words[span] for words in table] for name, span in spans.items()}


def _species_and_positions(rows: list[Line], columns: dict[str, list[list[str]]]) -> list[list[str]]:
    labels = [words[0] for words in columns.get("species") or columns["z"]]
    for at, (word, *_) in enumerate(columns.get("z", [])):
        if (symbol := rows[at].symbol(word)) != element_symbol(labels[at]):
            if not begins_with_element(labels[at], atomic_number(symbol)):
                rows[at].refuse(f"the species is {labels[at]}, and the atomic number {word} means {symbol}")
            labels[at] = symbol
    return [[label, *position] for label, position in zip(labels, columns["pos"], strict=True)]


def _ask_about_fifth_column(rows: Sequence[Line], atoms: Atoms, declared: Declared) -> None:
    """Many programs put each atom's charge after x y z."""
    table = [line.words for line in rows]
    if table and all(len(words) == 5 and "." in words[4] for words in table):
        values = [number(words[4]) or 0.0 for words in table]
        total, is_last = sum(values), values == atoms.positions[:, 2].tolist()
        if not is_last and 0.5 < abs(total) < 4.5 and abs(total - round(total)) < 0.01:
            declared.ask(rows[0], "charge", f"the fifth column adds up to {total:.0f}, which may state the charge")


def _frames_without_counts(lines: list[Line], remarks: list[Line], unit: str | None) -> list[Frame]:
    """Blank lines part frames, if every part has the same atoms."""
    first, others = lines[0].words, [line for line in lines[1:] if line.words]
    numbers = sum(number(word.replace(",", ".")) is not None for word in first[1:4])
    damaged_atom = numbers >= (1 if element_symbol(first[0]) else 2)
    begins_z_matrix = len(first) == 1 and bool(others) and len(others[0].words) == 3
    if others and not (looks_like_atom(lines[0]) or damaged_atom or begins_z_matrix or is_directive(lines[0])):
        remarks, lines = [*remarks, lines[0]], lines[1:]  # a title

    def frame(part: Sequence[Line]) -> Geometry:
        declared = Declared(unit)
        atoms = read_block(part, declared, spare_columns=True)
        _note_comments(atoms, remarks + [line for line in part if not line.words], declared)
        _ask_about_fifth_column([line for line in part if looks_like_atom(line)], atoms, declared)
        return declared.geometry(atoms)

    paragraphs = split_at(lines, lambda line: not line.text.strip())
    parts = [part for paragraph in paragraphs if (part := [line for line in paragraph if line.words])]
    with_atoms = [part for part in parts if not all(map(is_directive, part))]
    labels = {
        tuple(element_symbol(row.words[0]) for row in one_atom_a_line(part) if not is_directive(row))
        for part in with_atoms
    }
    if len(labels) == 1 and len(labels.pop()) > 1 and not any(all(map(is_directive, part)) for part in parts[1:]):
        return [partial(frame, part if part is parts[0] else _inherit(parts[0], part)) for part in with_atoms]
    return [partial(frame, lines)]


def _inherit(first: list[Line], part: list[Line]) -> list[Line]:
    """A later frame with what the `first` one declared, but for a charge that it states anew."""
    repeats = charge_and_multiplicity(part[0]) is not None
    return [line for line in first if is_directive(line) and not (repeats and charge_and_multiplicity(line))] + part


def _note_comments(atoms: Atoms, comments: Sequence[Line], declared: Declared) -> None:
    nuclear = nuclear_charge(atoms.symbols)
    for line in (line for line in comments if line.text.strip()):
        text = line.text
        boundaries = re.search(r"\bpbc\s*=\s*[\"'\[]?((?:\s*,?\s*(?:true|false|[tf01])\b)+)", text, re.IGNORECASE)
        if re.search(r"[tT1]", boundaries[1]) if boundaries else re.search(r"\blattice\s*=", text, re.IGNORECASE):
            line.refuse(f"this is a periodic cell, and {PERIODIC} Lattice= and pbc= from this line")
        note_unit(line, declared)
        note_pair(line, nuclear, declared)
        note_keys(line, nuclear, declared)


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
        atoms, declared = read_rows(rows, [line.words for line in rows], spare_columns=False), Declared(unit)
        _note_comments(atoms, [Line(header.place, header.text.strip().lstrip("+0123456789"))], declared)
        return declared.geometry(atoms)

    frames: list[Frame] = []
    at = 0
    while at < len(lines):
        count = _tinker_count(lines, at) or lines[at].refuse("this is neither one of the atoms counted nor a new frame")
        if not 0 < count < len(lines) - at:
            lines[at].refuse(f"the atom count is {count}, but {len(lines) - at - 1} atom lines follow")
        frames.append(partial(frame, lines[at], lines[at + 1 : at + 1 + count]))
        at += 1 + count
    return frames
