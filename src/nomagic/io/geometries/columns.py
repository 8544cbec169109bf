"""Rows of Cartesian coordinates: which columns hold the element, and which hold x, y and z.

Programs put row numbers, nuclear charges and flags among them. Every layout that fits all the rows is a reading. One is
sure if something in the rows marks it out; two readings with nothing to choose between them are refused.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyscf.data.elements import MASSES

from nomagic.errors import InputError
from nomagic.io.geometries.lines import Atoms, Line, number, whole_number
from nomagic.io.geometry import Geometry, atomic_number, begins_with_element, element_symbol, formula
from nomagic.io.text import excerpt

Rows = Sequence[Sequence[str]]


class _Reading(NamedTuple):
    element: int
    position: Sequence[int]
    sure: bool


def read_rows(lines: Sequence[Line], rows: Rows, *, spare_columns: bool) -> Atoms:
    """`rows` are the words of the `lines`. `spare_columns` says that the format lets further ones follow x y z."""
    fits = [(reading, atoms) for reading in _propose_readings(rows, spare_columns) if (atoms := _read(rows, reading))]
    fits = [pair for pair in fits if pair[0].sure] or fits
    if len(fits) > 1:
        fits = [pair for pair in fits if _is_possible(pair[1])] or fits[:1]
    if not fits:
        _name_the_fault(lines, rows, spare_columns)
    first = fits[0][1]
    for reading, atoms in fits[1:]:
        if atoms.symbols != first.symbols or not np.array_equal(atoms.positions, first.positions):
            lines[0].refuse(
                f"the columns could mean {_describe(*fits[0])}, or {_describe(reading, atoms)}: keep only the "
                "element and x y z"
            )
    return first


def one_atom_a_line(lines: Sequence[Line]) -> list[Line]:
    """Several atoms may share a line, with or without semicolons between them."""
    parted = []
    for line in lines:
        for part in re.split(r"[#!]", line.text)[0].split(";"):
            words = Line(line.place, part).words
            starts = range(0, len(words), 4)
            if len(words) > 4 and len(words) % 4 == 0 and all(_is_lettered_atom(words[at:]) for at in starts):
                parted += [Line(line.place, " ".join(words[at : at + 4])) for at in starts]
            elif words:
                parted.append(Line(line.place, part))
    return parted


def _is_lettered_atom(words: Sequence[str]) -> bool:
    numbers = [number(word) is not None for word in words[:4]]
    return numbers == [False, True, True, True] and element_symbol(words[0]) is not None


def _propose_readings(rows: Rows, spare_columns: bool) -> Iterator[_Reading]:
    widths = {len(row) for row in rows}
    width, columns = min(widths), list(zip(*rows, strict=False))
    if width < 4:
        return
    if widths == {4}:
        yield _Reading(0, (1, 2, 3), True)
        if not any(map(whole_number, columns[3])) and not any(map(number, columns[3])):
            yield _Reading(3, (0, 1, 2), False)
        return
    if spare_columns and _are_spare(rows):
        yield _Reading(0, (1, 2, 3), False)
    integers = [[whole_number(word) for word in column] for column in columns]
    counts = [column in ([*range(1, len(rows) + 1)], [*range(len(rows))]) for column in integers]
    if counts[0] and width >= 5 and not any(map(number, columns[1])):  # numbered rows; Tinker adds a type and bonds
        if all(whole_number(word) is not None for row in rows for word in row[5:]):
            yield _Reading(1, (2, 3, 4), True)
        return
    if len(widths) > 1:
        return
    flags = [set(column) <= {-1, 0, 1} for column in integers]
    if width in (7, 8) and flags[2] and flags[4] and flags[6]:  # MOPAC
        all_free = set(integers[2] + integers[4] + integers[6]) == {1}
        yield _Reading(0, (1, 3, 5), _have_points(columns[1:6:2]) or all_free)
    for first in range(2, min(width - 3, 3) + 1):  # one or two columns come between the first and x
        xyz = range(first, first + 3)
        marked, last = _have_points(columns[first : first + 3]), first + 3 == width
        if counts[0] and all(None not in column for column in integers[1:first]):  # a log: number, element, type
            yield _Reading(1, xyz, marked and last)
        charges = [number(word) or 0.0 for word in columns[first - 1]]
        follows = _follow_the_element(columns[0], charges)
        if (follows or all(map(begins_with_element, columns[0], charges))) and (first == 2 or counts[1]):
            # GAMESS and Molden, where the nuclear charge outranks a name such as CA
            yield _Reading(0 if follows else first - 1, xyz, last and (len(set(charges)) > 1 or counts[1]))
        elif all(None not in column for column in integers[1:first]):
            known = first == 2 and (counts[1] or set(integers[1]) <= {-1, 0})  # a row number, or Gaussian's frozen flag
            if marked or (known and last):
                yield _Reading(0, xyz, known and marked and last)


def _are_spare(rows: Rows) -> bool:
    """Whether what follows x y z looks like properties of each atom, and not like more atoms or a broken number."""
    another_atom = any(_is_lettered_atom(row[at:]) for row in rows for at in range(4, len(row)))
    return not another_atom and len({sum(number(word) is not None for word in row[4:]) for row in rows}) == 1


def _have_points(columns: Sequence[Sequence[str]]) -> bool:
    return all("." in word for column in columns for word in column)


def _follow_the_element(labels: Sequence[str], values: list[float]) -> bool:
    """Whether each value is the nuclear charge of its row's element, or each is its mass."""
    symbols = list(map(element_symbol, labels))
    charges = np.array([atomic_number(symbol) for symbol in symbols if symbol], dtype=int)
    if len(charges) < len(values):
        return False
    return charges.tolist() == values or np.allclose(values, np.take(MASSES, charges), rtol=0.02, atol=0)


def _read(rows: Rows, reading: _Reading) -> Atoms | None:
    symbols = tuple(symbol for row in rows if (symbol := element_symbol(row[reading.element])))
    values = [value for row in rows for column in reading.position if (value := number(row[column])) is not None]
    whole = len(symbols) == len(rows) and len(values) == 3 * len(rows)
    return Atoms(symbols, np.reshape(values, (-1, 3)), tuple(row[reading.element] for row in rows)) if whole else None


def _is_possible(atoms: Atoms) -> bool:
    try:
        return bool(Geometry(atoms.symbols, atoms.positions))
    except InputError:
        return False


def _describe(reading: _Reading, atoms: Atoms) -> str:
    x, y, z = (column + 1 for column in reading.position)
    where = ", ".join(f"{value:g}" for value in atoms.positions[-1])
    return f"{formula(atoms.symbols)} with x y z in columns {x}, {y} and {z} (the last atom at {where})"


def _name_the_fault(lines: Sequence[Line], rows: Rows, spare_columns: bool) -> None:
    for line, row in zip(lines, rows, strict=True):
        if len(row) < 4:
            line.refuse(f"expected an element and x y z, found {excerpt(line.text)}")
        lettered = int(whole_number(row[0]) is not None and number(row[1]) is None and len(row) > 4)
        line.symbol(row[lettered])
        line.numbers(row[lettered + 1 : lettered + 4])
    widest = max(range(len(rows)), key=lambda at: len(rows[at]))
    cause = ", and the other rows do not have the like" * spare_columns
    lines[widest].refuse(f"{excerpt(lines[widest].text)} has more than an element and x y z{cause}")
