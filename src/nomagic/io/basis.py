"""Basis-set files in NWChem or Gaussian format. PySCF's own readers evaluate what they cannot parse."""

import re
from collections.abc import Iterator
from typing import Any

from nomagic.errors import InputError
from nomagic.io.geometry import element_symbol
from nomagic.io.text import excerpt, parse_number

_MOMENTA = {letter: [momentum] for momentum, letter in enumerate("SPDFGHIK")} | {"SP": [0, 1], "L": [0, 1]}
_FITTING = re.compile(r"\b(cd|xc|ri-mp2|ri-scf|riscf|ri|fitting|j|jk) basis", re.IGNORECASE)

Shells = list[list[Any]]  # as PySCF has them: [l, [exponent, coefficient, ...], ...]


def parse_basis(text: str, name: str) -> dict[str, Shells]:
    shells: list[tuple[str, list[int], int | None, float, str, list[list[float]]]] = []
    element, cartesian = None, False
    blocks: dict[str, int] = {}
    for block, place, line in _orbital_lines(text, name):
        words = line.upper().split()
        values = [value for word in words if (value := parse_number(word)) is not None]
        if words[0] in ("BASIS", "SPHERICAL", "CARTESIAN"):
            cartesian = "CARTESIAN" in words
            continue
        if any(word == "NELEC" or word.endswith("ECP") for word in words):
            raise InputError(f"{place}: core potentials are not read from files; remove them and name one with --ecp")
        if len(values) == len(words) > 1 and shells and values[0] > 0:
            shells[-1][-1].append(values)
        elif len(words) == 2 and words[1] in _MOMENTA and (symbol := element_symbol(words[0])):  # NWChem: "H S"
            shells.append((symbol, _MOMENTA[words[1]], None, 1.0, place, []))
        elif words[1:] == ["0"] and element_symbol(words[0].lstrip("-")):  # Gaussian: "H 0", then "S 3 1.00"
            element = element_symbol(words[0].lstrip("-"))
        elif element and words[0] in _MOMENTA and len(values) == len(words) - 1 >= 2 and not any(values[2:]):
            shells.append((element, _MOMENTA[words[0]], int(values[0]), values[1] ** 2 or 1.0, place, []))
        else:
            raise InputError(f"{place}: {excerpt(line)} is not part of a basis set in NWChem or Gaussian format")
        if shells and shells[-1][4] == place:
            if blocks.setdefault(shells[-1][0], block) != block:
                raise InputError(f"{place}: this is a second basis for {shells[-1][0]}: keep just one")
            if cartesian and max(shells[-1][1]) > 1:
                raise InputError(
                    f"{place}: this basis is CARTESIAN, and the command uses spherical functions: change that word, or "
                    "build the molecule in PySCF with cart=True"
                )
    basis: dict[str, Shells] = {}
    for symbol, momenta, count, scale, place, rows in shells:
        widths = {len(row) for row in rows}
        if len(widths) != 1 or count not in (None, len(rows)) or (len(momenta) == 2 and widths != {3}):
            raise InputError(f"{place}: this shell's rows are missing, or differ in length")
        if not all(any(column) for column in zip(*rows, strict=True)):
            raise InputError(f"{place}: this shell has a contraction that is all zeros")
        for column, momentum in enumerate(momenta, 1):
            primitives = [[row[0] * scale, *(row[1:] if len(momenta) == 1 else [row[column]])] for row in rows]
            basis.setdefault(symbol, []).append([momentum, *primitives])
    return {symbol: sorted(found, key=lambda shell: shell[0]) for symbol, found in basis.items()}


def _orbital_lines(text: str, name: str) -> Iterator[tuple[int, str, str]]:
    """Each line's block, place and content. NWChem's blocks with the name of a fitting set are not for orbitals."""
    block, fitting = 0, False
    for number, raw in enumerate(text.split("\n"), 1):
        line = re.split(r"[#!]", raw)[0].strip()
        if re.match(r"basis\b", line, re.IGNORECASE):
            block, fitting = block + 1, bool(_FITTING.search(line))
        if line.upper() == "END" or set(line) == {"*"}:
            block, fitting = block + 1, False
        elif line and not fitting:
            yield block, f"{name}, line {number}", line
