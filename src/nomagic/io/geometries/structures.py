"""PDB, MOL and SDF files. They often lack what a calculation needs: hydrogens, a third dimension, or one choice."""

import re
from functools import partial

import numpy as np

from nomagic.errors import warn
from nomagic.io.geometries.comments import note_keys
from nomagic.io.geometries.lines import ATOM_NAME, PERIODIC, Atoms, Declared, Line, split_at, whole_number
from nomagic.io.geometries.xyz import Frame
from nomagic.io.geometry import Geometry, element_symbol, nuclear_charge
from nomagic.io.text import excerpt

PDB = re.compile(r"^(ATOM[ \t]|HETATM)[ \t]*[0-9*]", re.MULTILINE)
MOL = re.compile(r"^.*V[23]000[ \t]*$|^M  END", re.MULTILINE)
_UNPAIRED = {0: 0, 1: 0, 2: 1, 3: 2}  # by a MOL file's code for a radical
_GROUPS = {
    1: "H Li Na K Rb Cs Fr",
    2: "Be Mg Ca Sr Ba Ra",
    3: "B Al Ga In Tl",
    4: "C Si Ge Sn Pb",
    5: "N P As Sb Bi",
    6: "O S Se Te Po",
    7: "F Cl Br I At",
}
_OUTER_ELECTRONS = {symbol: count for count, symbols in _GROUPS.items() for symbol in symbols.split()}
_HYPERVALENT = {"P", "As", "Sb", "Bi", "S", "Se", "Te", "Po"}
_INERT_PAIR = {"Tl", "Sn", "Pb"}
# By a bond's type: aromatic, coordinate and hydrogen bonds. Those of a query count as single.
_ORDERS = {2: 2, 3: 3, 4: 1.5, 9: 0, 10: 0}
_TAKEN_BY_RADICAL = {1: 2, 2: 1, 3: 2}  # singlet, doublet and triplet


def pdb_frames(lines: list[Line], unit: str | None) -> list[Frame]:
    models: list[list[Line]] = [[]]
    for line in lines:
        record = line.text[:6].strip().upper()
        if record == "CRYST1" and max(line.numbers(line.text[6:].split()[:3]), default=0) > 1:  # 1 Å stands for none
            line.refuse(f"this is a periodic cell, and {PERIODIC} this line")
        if re.match(r"\s*(ATOM\b|HETATM)", line.text, re.IGNORECASE):
            models[-1].append(line)
        elif record in ("MODEL", "ENDMDL", "END"):
            models.append([])
    remarks = [line for line in lines if re.match(r"(REMARK|TITLE|COMPND|HEADER)\b", line.text, re.IGNORECASE)]
    return [partial(_read_pdb_model, model, remarks, unit) for model in models if model]


def _read_pdb_model(lines: list[Line], remarks: list[Line], unit: str | None) -> Geometry:
    declared, symbols, positions, charges = Declared(unit), [], [], []
    declared.note_unit(lines[0], "angstrom")
    for line in lines:
        text = line.text.ljust(80)
        fields = [text[at : at + 8].strip() for at in (30, 38, 46)]
        if not (re.match("ATOM  |HETATM", text) and text[34] == text[42] == text[50] == "."):
            line.refuse("a PDB file has x, y and z in columns 31 to 54, with three decimals, and this line does not")
        if text[16] != " ":
            line.refuse("this atom has alternative places (column 17): keep one set, and blank that column")
        symbols.append(line.symbol(text[76:78].strip() or _infer_element(line, text[12:16], text[17:20].strip())))
        positions.append(line.numbers(fields))
        if stated := text[78:].strip():
            charge = whole_number(stated[::-1] if stated[-1] in "+-" else stated)
            charges.append(line.refuse(f"{excerpt(stated)} is not a charge such as 1+") if charge is None else charge)
    if any(charges):
        declared.note(lines[0], charge=sum(charges))
    for line in remarks:
        note_keys(line, nuclear_charge(symbols), declared)
    if "H" not in symbols and {"C", "N", "O"} & set(symbols):
        warn("the PDB file has no hydrogens, and none are added")
    return declared.geometry(Atoms(tuple(symbols), np.array(positions)))


def _infer_element(line: Line, name: str, residue: str) -> str:
    """An element of one letter stands in the name's second column, unless the name fills all four."""
    letters = name.strip(" 0123456789")
    choices = f"{letters[:1]} or {letters[:2].title()}"
    doubt = f"the atom {name.strip()} could be {choices}: give its element in columns 77-78"
    if not name[0].isalpha():
        if letters.istitle() and len(letters) == 2 and letters.isalpha():  # written out, though in the wrong columns
            return letters
        if len(letters) == 2 and element_symbol(letters) and (letters == residue or not ATOM_NAME.fullmatch(letters)):
            line.refuse(doubt)
        return letters[:1]
    if name[1].isupper() and element_symbol(name[0]) and element_symbol(name[:2]):
        if name[0] == "H" and " " not in name:
            return "H"
        line.refuse(doubt)
    return name[:2] if element_symbol(name[:2]) else name[0]


def mol_frames(lines: list[Line], unit: str | None) -> list[Frame]:
    first, *later = split_at(lines, lambda line: line.text.startswith("$$$$"))
    records = [first, *(part[1:] for part in later)]
    return [partial(_read_mol_record, record, unit) for record in records if any(line.text.strip() for line in record)]


class _ConnectionTable:
    """Atoms with their formal charges, radical codes and stated valences, and bonds as (atom, atom, type)."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.symbols: list[str] = []
        self.positions: list[list[float]] = []
        self.marks: dict[str, dict[int, int]] = {"CHG": {}, "RAD": {}, "VAL": {}}
        self.bonds: list[list[int]] = []

    def add(self, line: Line, label: str, position: list[str]) -> None:
        if len(position) != 3:
            line.refuse(f"expected x y z and an element, found {excerpt(line.text)}")
        self.lines.append(line)
        self.symbols.append(line.symbol(label))
        self.positions.append(line.numbers(position))


def _read_mol_record(lines: list[Line], unit: str | None) -> Geometry:
    # The counts belong on the fourth line, but a blank title is often lost.
    at = next((at for at, line in enumerate(lines[:6]) if re.search(r"V[23]000\s*$", line.text)), 3)
    end = next((at for at, line in enumerate(lines) if line.text.split() == ["M", "END"]), None)
    if end is None or end <= at:
        lines[-1].refuse("the file is cut short: the molecule has no line M  END")
    table = _read_v3000(lines[at + 1 : end]) if "V3000" in lines[at].text else _read_v2000(*lines[at:end])
    if not table.symbols:
        lines[at].refuse("there are no atoms")
    if at >= 2 and lines[at - 2].text[20:22] == "2D" and len(table.symbols) > 1:
        lines[at - 2].refuse("this is a 2D drawing, whose lengths mean nothing: get the 3D structure")
    _require_hydrogens(table, lines[at:end])
    declared, charges, radicals = Declared(unit), table.marks["CHG"].values(), table.marks["RAD"].values()
    declared.note_unit(lines[at], "angstrom")
    if any(charges):
        declared.note(lines[at], charge=sum(charges))
    if any(radicals):
        if not set(radicals) <= set(_UNPAIRED):
            lines[at].refuse("a radical's code must be 1, 2 or 3")
        declared.note(lines[at], multiplicity=1 + sum(_UNPAIRED[code] for code in radicals))
    for line in [*lines[:at], *_data_items(lines[end + 1 :])]:
        note_keys(line, nuclear_charge(table.symbols), declared)
    return declared.geometry(Atoms(tuple(table.symbols), np.array(table.positions)))


def _data_items(lines: list[Line]) -> list[Line]:
    """Those of an SDF record that are one word, as NAME=VALUE."""
    texts = [*(line.text.strip() for line in lines), "", ""]
    return [
        Line(line.place, f"{name[1]}={texts[at + 1]}")
        for at, line in enumerate(lines)
        if (name := re.match(r">.*<([^>]*)>", line.text)) and re.fullmatch(r"[-+.0-9]+|\w+et", texts[at + 1])
        if not texts[at + 2]
    ]


def _integers(line: Line, words: list[str], least: int = 0) -> list[int]:
    values = [value for word in words if (value := whole_number(word.strip())) is not None]
    if len(values) < max(len(words), least):
        line.refuse(f"expected whole numbers, found {excerpt(line.text)}")
    return values


def _in_threes(line: Line, count: int) -> list[int]:
    """Fields of three columns, which run together from 100 on."""
    words = line.text.split()
    joined = not words or len(words[0]) > 3
    return _integers(line, [line.text[3 * at : 3 * at + 3] for at in range(count)] if joined else words[:count], count)


def _read_v2000(counts: Line, *lines: Line) -> _ConnectionTable:
    table, (atoms, bonds) = _ConnectionTable(), _in_threes(counts, 2)
    if min(atoms, bonds) < 0 or atoms + bonds > len(lines):
        counts.refuse(f"this counts {atoms} atoms and {bonds} bonds, but {len(lines)} lines follow")
    for number, line in enumerate(lines[:atoms], 1):
        words = line.text.split()
        table.add(line, "".join(words[3:4]), words[:3])
        code, valence = np.take([*_integers(line, words[4:]), *[0] * 6], [1, 5]).tolist()
        table.marks["VAL"][number] = valence
        table.marks["RAD" if code == 4 else "CHG"][number] = 2 if code == 4 else code and 4 - code
    table.bonds = [_in_threes(line, 3) for line in lines[atoms : atoms + bonds]]
    properties = [line for line in lines[atoms + bonds :] if line.text.strip()]
    if stated := [line for line in properties if line.text.split()[:2] in (["M", "CHG"], ["M", "RAD"])]:
        table.marks |= {"CHG": {}, "RAD": {}}  # these lines overrule those of the atoms
    for line in stated:
        _, kind, *words = line.text.split()
        count, *pairs = _integers(line, words, 1)
        if len(pairs) != 2 * count or not set(pairs[::2]) <= set(range(1, atoms + 1)):
            line.refuse(f"expected {count} pairs of an atom and its value, found {excerpt(line.text)}")
        table.marks[kind] |= dict(zip(pairs[::2], pairs[1::2], strict=True))
    if properties and not properties[0].text[:1].isalpha():
        properties[0].refuse(f"this is past the {atoms} atoms and {bonds} bonds that were counted")
    return table


def _read_v3000(lines: list[Line]) -> _ConnectionTable:
    table, block, numbers = _ConnectionTable(), "", {}
    for line in lines:
        words = line.text.split()[2:]
        if words[:1] in (["BEGIN"], ["END"]):
            block = " ".join(words)
        elif block == "BEGIN ATOM" and words:
            if words[-1].endswith("-"):
                line.refuse("an atom that is continued on the next line is not read: join the two")
            table.add(line, "".join(words[1:2]), words[2:5])
            numbers[_integers(line, words[:1])[0]] = len(table.symbols)
            for kind, value in re.findall(r"\b(CHG|RAD|VAL)=(\S*)", line.text):
                table.marks[kind][len(table.symbols)] = _integers(line, [value])[0]
        elif block == "BEGIN BOND" and words:
            kind, *ends = _integers(line, words[1:4], 3)
            table.bonds.append([*(numbers.get(end, 0) for end in ends), kind])
    return table


def _require_hydrogens(table: _ConnectionTable, lines: list[Line]) -> None:
    """An atom with too few bonds has hydrogens that the format leaves unsaid, and so without a place."""
    advice = "hydrogens with no coordinates: save the file with all hydrogens, or as XYZ if these are all the atoms"
    for line in lines:
        if re.search(r"IMPL_H[1-9]|\bHCOUNT=[1-9]|^M  HYD\s+[0-9]+(\s+[0-9]+\s+0)*\s+[0-9]+\s+[1-9]", line.text):
            line.refuse(f"this counts {advice}")
    if not table.bonds and len(table.symbols) > 1 and "H" in table.symbols:
        return  # the file places its hydrogens, and says nothing of bonds
    bonds: dict[int, list[tuple[str, int]]] = {number: [] for number in range(1, len(table.symbols) + 1)}
    for first, second, kind in table.bonds:
        if first not in bonds or second not in bonds:
            lines[0].refuse(f"there are {len(bonds)} atoms, and a bond joins atoms {first} and {second}")
        bonds[first].append((table.symbols[second - 1], kind))
        bonds[second].append((table.symbols[first - 1], kind))
    for number, (line, symbol) in enumerate(zip(table.lines, table.symbols, strict=True), 1):
        charge, radical, valence = (table.marks[kind].get(number, 0) for kind in ("CHG", "RAD", "VAL"))
        if implies_hydrogens(symbol, charge, radical, valence, bonds[number]):
            line.refuse(f"this {symbol} has too few bonds, so it has {advice}")


def implies_hydrogens(symbol: str, charge: int, radical: int, valence: int, bonds: list[tuple[str, int]]) -> bool:
    """`radical` and `valence` are the file's codes, and `bonds` are each neighbour's element and the bond's type."""
    used = sum(_ORDERS.get(kind, 1) for _, kind in bonds)
    if valence:
        return valence < 15 and used < valence - 0.5  # 15 and −1 stand for none
    if symbol not in _OUTER_ELECTRONS:
        return False
    used += _TAKEN_BY_RADICAL.get(radical, 0)
    electrons = _OUTER_ELECTRONS[symbol] - charge
    usual = min(electrons, (2 if symbol == "H" else 8) - electrons)
    if symbol in _INERT_PAIR and electrons in (3, 4) and used <= usual - 2:
        usual -= 2
    if used < usual - 0.5:
        return True
    # Aromatic bonds, and those to metals, are counted too loosely for the higher valences, which go in steps of two.
    is_plain = all(kind in (1, 2, 3) and (atom == "H" or _OUTER_ELECTRONS.get(atom, 0) > 3) for atom, kind in bonds)
    return symbol in _HYPERVALENT and is_plain and used < electrons and (used - usual) % 2 == 1
