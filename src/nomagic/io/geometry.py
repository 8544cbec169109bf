"""Geometries: XYZ files of one frame or many, and inline text as PySCF users type it."""

import re
from dataclasses import dataclass

import numpy as np
from pyscf.data.elements import ELEMENTS
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from nomagic.arrays import Array
from nomagic.errors import CollidingAtoms, InputError
from nomagic.io.text import excerpt, parse_number, tidy

_SYMBOLS = {symbol.lower(): symbol for symbol in ELEMENTS[1:]} | {"d": "H", "t": "H"}
_LABEL = re.compile(r"(ghost[-_:]?|x[-_:]|@)?([a-z]{1,2})(?:[-_@]?[0-9]+[a-z]?|\([0-9]+\))?")
_CLOSEST = 0.01 / BOHR
_FARTHEST = 1e7
GHOST = "ghost-"


@dataclass(frozen=True, eq=False)
class Geometry:
    symbols: tuple[str, ...]  # an element, or GHOST + element for basis functions without a nucleus
    coordinates: Array  # (atoms, 3), in bohr

    def __post_init__(self) -> None:
        if not (abs(self.coordinates) < _FARTHEST).all():
            raise InputError(f"a coordinate is beyond {_FARTHEST:.0e} bohr")
        real = [index for index, symbol in enumerate(self.symbols) if not symbol.startswith(GHOST)]
        if len(real) > 1:
            distances, nearest = KDTree(self.coordinates[real]).query(self.coordinates[real], k=2)
            if distances[:, 1].min() < _CLOSEST:
                first, second = sorted(real[index] for index in nearest[distances[:, 1].argmin()])
                raise CollidingAtoms(
                    f"atoms {first + 1} ({self.symbols[first]}) and {second + 1} ({self.symbols[second]}) are on top "
                    f"of each other ({distances[:, 1].min() * BOHR:.2g} Å apart)"
                )


def bohr_per_unit(unit: str) -> float:
    if unit.lower() in ("angstrom", "ang", "a", "å"):
        return 1 / BOHR
    if unit.lower() in ("bohr", "b", "au"):
        return 1.0
    raise InputError(f"unknown unit {unit!r}: choose angstrom or bohr")


def element_symbol(label: str) -> str | None:
    """The element meant by `C`, `c`, `C1`, `6` or `6.0`; a ghost atom is `ghost-C`, `X-C` or `@C`."""
    if number := re.fullmatch(r"([0-9]{1,3})(?:\.0*)?", label):
        return ELEMENTS[int(number[1])] if 0 < int(number[1]) < len(ELEMENTS) else None
    match = _LABEL.fullmatch(label.lower())
    return (GHOST if match[1] else "") + _SYMBOLS[match[2]] if match and match[2] in _SYMBOLS else None


def looks_like_atom(line: str) -> bool:
    words = _words(line)
    return len(words) >= 4 and all(parse_number(word) is not None for word in words[1:4])


def parse_inline(text: str, unit: str = "angstrom") -> Geometry:
    """Atoms separated by semicolons or newlines: Cartesian, or a Z-matrix of plain numbers."""
    entries = [entry for entry in re.split(r"[;\n]", tidy(text)) if _words(entry)]
    if not entries:
        raise InputError("the geometry is empty")
    if len(_words(entries[0])) == 1 and not entries[0].strip().isdigit():
        return _from_z_matrix(entries, unit)
    if entries[0].strip().isdigit():
        return only_frame(parse_xyz(tidy(text), "the geometry", unit), "the geometry")
    for number, entry in enumerate(entries, 1):
        if len(_words(entry)) > 4:
            raise InputError(
                f"atom {number}: {excerpt(entry)} has more than a symbol and x y z; separate atoms with ';'"
            )
    return _geometry([(f"atom {number}", entry) for number, entry in enumerate(entries, 1)], unit)


def parse_xyz(text: str, name: str, unit: str = "angstrom") -> list[Geometry]:
    """All frames. The count line, the comment line or both may be missing; without counts, blank lines part frames."""
    lines = [(f"{name}, line {number}", line) for number, line in enumerate(text.split("\n"), 1)]
    while lines and not _words(lines[0][1]):
        del lines[0]
    if not lines:
        raise InputError(f"{name} is empty")
    if _count(lines[0][1]) is None:
        return _frames_without_counts(lines, unit)
    frames, at = [], 0
    while at < len(lines):
        (place, header), count = lines[at], _count(lines[at][1])
        end = min(at + 2, len(lines))
        while end < len(lines) and _count(lines[end][1]) is None:
            end += 1
        atoms = [line for line in lines[at + 2 : end] if _words(line[1])]
        comment = lines[at + 1][1] if at + 1 < len(lines) else ""
        if len(atoms) + 1 == count and looks_like_atom(comment):
            atoms.insert(0, lines[at + 1])
        if len(atoms) != count or not atoms:
            for line in atoms:
                _atom(*line)
            raise InputError(f"{place}: the atom count is {header.strip()}, but {len(atoms)} atom lines follow")
        frames.append(_geometry(_in_standard_columns(atoms, comment), unit))
        at = end
    return frames


def only_frame(frames: list[Geometry], name: str) -> Geometry:
    if len(frames) > 1:
        raise InputError(f"{name} holds {len(frames)} frames: use `nomagic scan` for all of them, or keep just one")
    return frames[0]


def _words(line: str) -> list[str]:
    content = re.split(r"[#!]", line, maxsplit=1)[0]
    # "0,757 0,587" has decimal commas, and must fail as numbers rather than be read as four of them.
    if re.search(r"[0-9],[0-9]", content) and len(content.split()) >= 4:
        return content.split()
    return content.replace(",", " ").split()


def _count(line: str) -> int | None:
    words = _words(line)
    counted = len(words) == 1 or (len(words) == 2 and words[1].lower().startswith("atom"))
    return int(words[0]) if counted and re.fullmatch(r"\+?[0-9]{1,9}", words[0]) else None


def _frames_without_counts(lines: list[tuple[str, str]], unit: str) -> list[Geometry]:
    first = _words(lines[0][1])
    numbers = sum(parse_number(word.replace(",", ".")) is not None for word in first[1:4])
    damaged_atom = numbers >= (1 if element_symbol(first[0]) else 2)
    if not looks_like_atom(lines[0][1]) and not damaged_atom and any(_words(line) for _, line in lines[1:]):
        lines = lines[1:]  # a title
    blocks: list[list[tuple[str, str]]] = [[]]
    for line in lines:
        if _words(line[1]):
            blocks[-1].append(line)
        elif blocks[-1] and not line[1].strip():
            blocks.append([])
    blocks = [block for block in blocks if block]
    elements = {tuple(_atom(*line)[0] for line in block) for block in blocks}
    if len(elements) == 1 and len(blocks[0]) > 1:
        return [_geometry(block, unit) for block in blocks]
    return [_geometry([line for block in blocks for line in block], unit)]


def _in_standard_columns(atoms: list[tuple[str, str]], comment: str) -> list[tuple[str, str]]:
    """Extended XYZ names its columns, and may have them in any order."""
    declared = re.search(r'properties\s*=\s*"?([\w:]+)', comment, re.IGNORECASE)
    fields, starts, column = declared[1].lower().split(":") if declared else [], {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=False):
        starts[name] = column
        column += int(width) if re.fullmatch(r"[0-9]{1,3}", width) else 1
    species, position = starts.get("species", starts.get("z", 0)), starts.get("pos", 1)
    if (species, position) == (0, 1):
        return atoms
    return [(place, " ".join(line.split()[species:][:1] + line.split()[position:][:3])) for place, line in atoms]


def _symbol(place: str, label: str) -> str:
    if (symbol := element_symbol(label)) is None:
        raise InputError(f"{place}: unknown element {excerpt(label)}")
    return symbol


def _numbers(place: str, words: list[str]) -> list[float]:
    values = [parse_number(word.replace("*^", "e")) for word in words]  # QM9 has Mathematica's exponents
    if None in values:
        word = words[values.index(None)]
        raise InputError(
            f"{place}: {excerpt(word)} is not a number" + (" (use a decimal point)" if "," in word else "")
        )
    return [value for value in values if value is not None]


def _atom(place: str, line: str) -> tuple[str, list[float]]:
    words = _words(line)
    if len(words) < 4:
        raise InputError(f"{place}: expected an element and x y z, found {excerpt(line)}")
    return _symbol(place, words[0]), _numbers(place, words[1:4])


def _geometry(lines: list[tuple[str, str]], unit: str) -> Geometry:
    symbols, positions = zip(*(_atom(place, line) for place, line in lines), strict=True)
    charges = [ELEMENTS.index(symbol.removeprefix(GHOST)) for symbol in symbols]
    if all(len(_words(line)) > 4 for _, line in lines) and charges == [position[0] for position in positions]:
        positions = tuple(_numbers(place, _words(line)[2:5]) for place, line in lines)  # GAMESS: C 6.0 x y z
    return Geometry(symbols, np.array(positions).clip(-_FARTHEST, _FARTHEST) * bohr_per_unit(unit))


def _from_z_matrix(entries: list[str], unit: str) -> Geometry:
    symbols: list[str] = []
    positions: list[Array] = []
    for index, entry in enumerate(entries):
        place, (label, *words) = f"atom {index + 1}", _words(entry)
        symbols.append(_symbol(place, label))
        values = _numbers(place, words)
        partners = values[::2]
        if len(values) != 2 * min(index, 3) or len(set(partners) & set(range(1, index + 1))) != len(partners):
            raise InputError(f"{place}: {excerpt(entry)} is neither an element with x y z nor a Z-matrix line")
        if (index and not 0 < values[1] < _FARTHEST) or (index > 1 and not 0 <= values[3] <= 180):
            raise InputError(f"{place}: a Z-matrix needs a positive distance, and an angle from 0 to 180 degrees")
        positions.append(_place([positions[int(partner) - 1] for partner in partners], values[1::2]))
    return Geometry(tuple(symbols), np.array(positions) * bohr_per_unit(unit))


def _place(partners: list[Array], values: list[float]) -> Array:
    """The point at a distance, an angle and a dihedral from up to three others. The first bond lies along z."""
    if len(partners) < 2:
        return np.array([0.0, 0.0, sum(values)])
    distance, angle, dihedral = values[0], *np.radians([*values[1:], 0.0][:2])
    axis = partners[0] - partners[1]
    if np.linalg.norm(axis) < 1e-8:
        return partners[0]  # reported as atoms on top of each other
    axis = axis / np.linalg.norm(axis)
    guides = [partners[1] - third for third in partners[2:]] + list(np.eye(3))
    normal = next(cross for guide in guides if np.linalg.norm(cross := np.cross(guide, axis)) > 1e-8)
    normal = normal / np.linalg.norm(normal)
    sideways = np.cos(dihedral) * np.cross(normal, axis) + np.sin(dihedral) * normal
    return partners[0] + distance * (np.sin(angle) * sideways - np.cos(angle) * axis)
