"""Numbered lines, their words, and what a file declares beside its atoms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyscf.data.nist import BOHR

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.io.geometry import FARTHEST, Geometry, element_symbol, unit_name
from nomagic.io.text import excerpt, parse_number

#: How to go on from a periodic cell.
PERIODIC = "nomagic solves molecules, not crystals. If one molecule is meant, delete"


class Line(NamedTuple):
    place: str
    text: str

    @property
    def words(self) -> list[str]:
        """Parted by spaces or commas, up to any comment."""
        content = re.sub(r"\([^()]*\)", lambda match: re.sub(r"[\s,]", "", match[0]), _COMMENT.sub("", self.text))
        # "0,757 0,587" has decimal commas, and must fail as numbers rather than be read as four of them.
        if re.search(r"[0-9],[0-9]", content) and len(content.split()) >= 4:
            return content.split()
        return content.replace(",", " ").split()

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")

    def symbol(self, label: str) -> str:
        if label.lower() == "tv" or re.fullmatch(r"vec[123]", label.lower()):
            self.refuse(f"this is a lattice vector, and {PERIODIC} those lines")
        return element_symbol(label) or self.refuse(f"unknown element {excerpt(label)}")

    def numbers(self, words: Sequence[str]) -> list[float]:
        values = [number(word) for word in words]
        if None in values:
            word = words[values.index(None)]
            self.refuse(f"{excerpt(word)} is not a number" + " (use a decimal point)" * ("," in word))
        return [value for value in values if value is not None]


_COMMENT = re.compile(r"[#!].*")


def numbered(text: str, name: str) -> list[Line]:
    return [Line(f"{name}, line {count}", line) for count, line in enumerate(text.split("\n"), 1)]


def number(word: str) -> float | None:
    return parse_number(word.replace("*^", "e"))  # QM9 has Mathematica's exponents


def whole_number(word: str) -> int | None:
    return int(word) if re.fullmatch(r"[+-]?[0-9]{1,9}", word) else None


class Atoms(NamedTuple):
    symbols: tuple[str, ...]
    positions: Array  # in the file's unit


@dataclass
class Declared:
    """The charge, the multiplicity and the unit, as far as a file has said. `flag` is the user's unit, if any."""

    flag: str | None
    values: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.flag is not None and unit_name(self.flag) is None:
            raise InputError(f"unknown unit {self.flag!r}: choose angstrom or bohr")

    def note(self, line: Line, **values: Any) -> None:
        for name, value in values.items():
            if name == "multiplicity" and value < 1:
                line.refuse(f"the multiplicity must be at least 1, not {value}")
            if self.values.setdefault(name, value) != value:
                line.refuse(f"this gives {name} {value}, and an earlier place gave {self.values[name]}")

    def note_unit(self, line: Line, word: str) -> None:
        unit = unit_name(word) or line.refuse(f"unknown unit {excerpt(word)}: it must be angstrom or bohr")
        if self.flag is not None and unit_name(self.flag) != unit:
            line.refuse(f"--unit {self.flag} contradicts the input, whose coordinates are in {unit}")
        self.note(line, unit=unit)

    @property
    def unit(self) -> str:
        return self.values.get("unit") or unit_name(self.flag or "") or "angstrom"

    def geometry(self, atoms: Atoms) -> Geometry:
        positions = np.clip(atoms.positions, -FARTHEST, FARTHEST) * (1.0 if self.unit == "bohr" else 1 / BOHR)
        return Geometry(atoms.symbols, positions, self.values.get("charge"), self.values.get("multiplicity"))
