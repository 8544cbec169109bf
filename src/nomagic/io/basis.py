"""Basis-set files in NWChem or Gaussian format. PySCF's own readers evaluate what they cannot parse."""

import re
from typing import Any

from nomagic.errors import InputError
from nomagic.io.geometry import element_symbol
from nomagic.io.text import excerpt, parse_number

_MOMENTA = {letter: [momentum] for momentum, letter in enumerate("SPDFGHIK")} | {"SP": [0, 1], "L": [0, 1]}

Shells = list[list[Any]]  # as PySCF has them: [l, [exponent, coefficient, ...], ...]


def parse_basis(text: str, name: str) -> dict[str, Shells]:
    shells: list[tuple[str, list[int], int | None, float, str, list[list[float]]]] = []
    element = None
    for number, line in enumerate(text.split("\n"), 1):
        place, words = f"{name}, line {number}", re.split(r"[#!]", line)[0].upper().split()
        values = [value for word in words if (value := parse_number(word)) is not None]
        if not words or words[0] in ("BASIS", "END", "SPHERICAL", "CARTESIAN") or set(words[0]) == {"*"}:
            continue
        if any(word == "NELEC" or word.endswith("ECP") for word in words):
            raise InputError(f"{place}: core potentials are not read from files; remove them and name one with --ecp")
        if len(values) == len(words) > 1 and shells and values[0] > 0:
            shells[-1][-1].append(values)
        elif len(words) == 2 and words[1] in _MOMENTA and (symbol := element_symbol(words[0])):  # NWChem: "H S"
            shells.append((symbol, _MOMENTA[words[1]], None, 1.0, place, []))
        elif words[1:] == ["0"] and element_symbol(words[0].lstrip("-")):  # Gaussian: "H 0", then "S 3 1.00"
            element = element_symbol(words[0].lstrip("-"))
        elif element and words[0] in _MOMENTA and len(values) == len(words) - 1 >= 2:
            shells.append((element, _MOMENTA[words[0]], int(values[0]), values[1] ** 2 or 1.0, place, []))
        else:
            raise InputError(f"{place}: {excerpt(line)} is not part of a basis set in NWChem or Gaussian format")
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
