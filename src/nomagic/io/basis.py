"""Basis-set files in NWChem or Gaussian format. PySCF's readers evaluate what they cannot parse."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from nomagic.io.geometries.lines import Line, numbered
from nomagic.io.geometry import atom_tag, element_symbol
from nomagic.io.text import excerpt, parse_number

_MOMENTA = {letter: [momentum] for momentum, letter in enumerate("SPDFGHIK")} | {"SP": [0, 1], "L": [0, 1]}
_FITTING = re.compile(r"\b(cd|xc|ri-mp2|ri-scf|riscf|ri|fitting|j|jk) basis", re.IGNORECASE)

Shells = list[list[Any]]  # as PySCF has them: [l, [exponent, coefficient, ...], ...]


class _Shell(NamedTuple):
    labels: list[str]  # as they are written
    momenta: list[int]
    length: int | None  # the primitives, if the file counts them
    scale: float  # of the exponents
    block: int
    heading: Line
    rows: list[list[float]]


def parse_basis(text: str, name: str, *, fitting: bool = False) -> dict[str, Shells]:
    """By element ("H"), by tagged atom ("H1"), or by an atom's number ("1"). `fitting` prefers a fitting set."""
    basis: dict[str, Shells] = {}
    sources: dict[str, tuple[int, str]] = {}
    for labels, momenta, count, scale, block, heading, rows in _read_shells(text, name, fitting):
        widths = {len(row) for row in rows}
        if len(widths) != 1 or count not in (None, len(rows)) or (len(momenta) == 2 and widths != {3}):
            heading.refuse("this shell's rows are missing, or differ in length")
        if not all(any(column) for column in zip(*rows, strict=True)):
            heading.refuse("this shell has a contraction that is all zeros")
        for label in labels:
            key = str(int(label)) if label.isdecimal() else f"{element_symbol(label)}{atom_tag(label)}"
            if sources.setdefault(key, (block, label)) != (block, label):
                heading.refuse(f"this is a second basis for {key}: keep just one")
            for column, momentum in enumerate(momenta, 1):
                primitives = [[row[0] * scale, *(row[1:] if len(momenta) == 1 else [row[column]])] for row in rows]
                basis.setdefault(key, []).append([momentum, *primitives])
    return {key: sorted(shells, key=lambda shell: shell[0]) for key, shells in basis.items()}


def _read_shells(text: str, name: str, fitting: bool) -> list[_Shell]:
    lines = list(_split_blocks(text, name))
    use_fitting = fitting and any(is_fitting for is_fitting, *_ in lines)
    shells: list[_Shell] = []
    atoms, cartesian = [], False
    for _, block, line in (entry for entry in lines if entry[0] == use_fitting):
        words = line.text.upper().split()
        values = [value for word in words if (value := parse_number(word)) is not None]
        if words[0] in ("BASIS", "SPHERICAL", "CARTESIAN"):
            cartesian = "CARTESIAN" in words
            continue
        if any(word == "NELEC" or word.endswith("ECP") for word in words):
            line.refuse("core potentials are not read from files; remove them and name one with --ecp")
        if len(values) == len(words) > 1 and shells and shells[-1].block == block and values[0] > 0:
            shells[-1].rows.append(values)
        elif len(words) == 2 and words[1] in _MOMENTA and element_symbol(words[0]):  # NWChem: "H S"
            label = str(element_symbol(words[0])) if words[0].isdecimal() else words[0]
            shells.append(_Shell([label], _MOMENTA[words[1]], None, 1.0, block, line, []))
        elif words[1:][-1:] == ["0"] and all(element_symbol(word.lstrip("-")) for word in words[:-1]):
            atoms = [word.lstrip("-") for word in words[:-1]]  # Gaussian: "C H 0" or "1 2 0", then "S 3 1.00"
        elif atoms and words[0] in _MOMENTA and len(values) == len(words) - 1 >= 2 and not any(values[2:]):
            shells.append(_Shell(atoms, _MOMENTA[words[0]], int(values[0]), values[1] ** 2 or 1.0, block, line, []))
        else:
            line.refuse(f"{excerpt(line.text)} is not part of a basis set in NWChem or Gaussian format")
        if cartesian and shells and shells[-1].heading == line and max(shells[-1].momenta) > 1:
            line.refuse(
                "this basis is CARTESIAN, and the command uses spherical functions: change that word, or "
                "build the molecule in PySCF with cart=True"
            )
    return shells


def _split_blocks(text: str, name: str) -> Iterator[tuple[bool, int, Line]]:
    """For each line: whether NWChem's name for its block is that of a fitting set, its block, and its content."""
    block, fitting = 0, False
    for line in numbered(text, name):
        content = re.split(r"[#!]", line.text)[0].strip()
        if re.match(r"basis\b", content, re.IGNORECASE):
            block, fitting = block + 1, bool(_FITTING.search(content))
        if content.upper() == "END" or set(content) == {"*"}:
            block, fitting = block + 1, False
        elif content:
            yield fitting, block, Line(line.place, content)
