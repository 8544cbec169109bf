"""The lines of an FCIDUMP after its header, each a value and four indices."""

import io
import re
import warnings
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError
from nomagic.io.text import excerpt, parse_number

_RECORD = np.dtype([("value", float), ("indices", np.int64, 4)])
_FORTRAN = str.maketrans("dDqQ,", "eeee ")
_BARE_EXPONENT = re.compile(r"([+-])(?<=[0-9.][+-])")
_COMMENT = re.compile(r"[!#].*")


@dataclass(frozen=True, eq=False)
class Records:
    """`v p q r s` is (pq|rs), `v p q 0 0` is h_pq, `v 0 0 0 0` the core energy, and `v p 0 0 0` an orbital energy."""

    values: Array
    indices: Array  # (records, 4), counted from 1
    name: str
    body: str
    first_line: int

    def line(self, record: int) -> int:
        numbers = (number for number, line in enumerate(self.body.split("\n"), self.first_line) if _words(line))
        return next(number for index, number in enumerate(numbers) if index == record)

    def refuse(self, record: int, cause: str) -> NoReturn:
        raise InputError(f"{self.name}, line {self.line(record)}: {cause}")

    def refuse_any(self, faulty: Array, cause: str) -> None:
        if faulty.any():
            self.refuse(int(faulty.argmax()), cause)


def parse_records(body: str, name: str, first_line: int) -> Records:
    """NumPy's C parser does the work. Only if it objects is the text walked line by line, to name the fault."""
    text = (_COMMENT.sub("", body) if "!" in body or "#" in body else body).translate(_FORTRAN)
    table = _load(text)
    if table is None:
        table = _load(_BARE_EXPONENT.sub(r"e\1", text))
    if table is None or not np.isfinite(table["value"]).all():
        table = _walk(body, name, first_line)
    if not len(table):
        raise InputError(f"{name}, line {first_line}: the file is cut short: no integrals follow the header")
    return Records(table["value"], table["indices"], name, body, first_line)


def _load(text: str) -> Array | None:
    try:
        with warnings.catch_warnings(action="error"):  # of an empty table, or of an index such as 1.5 being rounded
            return np.loadtxt(io.StringIO(text), dtype=_RECORD, comments=None, ndmin=1)
    except (ValueError, OverflowError, Warning):
        return None


def _words(line: str) -> list[str]:
    return _COMMENT.sub("", line).replace(",", " ").split()


def _walk(body: str, name: str, first_line: int) -> Array:
    lines, rows = body.rstrip().split("\n"), []
    for number, line in enumerate(lines, first_line):
        if not (words := _words(line)):
            continue
        place = f"{name}, line {number}"
        if line.lstrip().startswith("(") or (len(words) == 6 and "." in words[0] and "." in words[1]):
            raise InputError(f"{place}: the integrals are complex, and nomagic needs real ones")
        if len(words) == 6 and re.fullmatch(r"[+-]?[0-9]*\.[0-9]*[EeDd]", words[0]):  # Fortran reads "E 01" as E+01
            words[:2] = [words[0] + words[1]]
        if len(words) < 5 and number == first_line + len(lines) - 1:
            raise InputError(f"{place}: the file is cut short in the middle of this line")
        if len(words) != 5 or not all(re.fullmatch(r"[+-]?[0-9]{1,18}", word) for word in words[1:]):
            raise InputError(f"{place}: expected a value and four whole indices, found {excerpt(line)}")
        if (value := parse_number(words[0], bare_exponent=True)) is None:
            raise InputError(f"{place}: {excerpt(words[0])} is not a finite number")
        rows.append((value, [int(word) for word in words[1:]]))
    return np.array(rows, dtype=_RECORD)
