"""The one place where a user's file becomes text, and text becomes a number."""

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path

from nomagic.errors import InputError
from nomagic.io.atomic import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a minus sign and a space.
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\ufeff": None, "\u200b": None}
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
)
#: A real number as Python or Fortran writes it: 1.5, 1.5e-3, 1.5D-03, 1.5Q0, and 1.5-103 for a long exponent.
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdDqQ][+-]?[0-9]+)?"
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[eEdDqQ]([+-]?[0-9]+)|([+-][0-9]+))?")


def read_text(path: PathLike) -> str:
    """Decompressed and decoded, with plain newlines."""
    try:
        data = Path(path).read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is corrupt or cut short") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not an input: `nomagic show` reads saved results")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding.upper()} text") from error
        text = data.decode("cp1252", errors="replace")  # code pages differ only in comments
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file")
    return tidy(text)


def tidy(text: str) -> str:
    """With plain newlines, minus signs and spaces."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.translate(_LOOKALIKES)


def parse_number(token: str, *, bare_exponent: bool = False) -> float | None:
    """The finite number that `token` spells, if it does. `bare_exponent` admits Fortran's 1.5-103."""
    match = _NUMBER.fullmatch(token)
    if not match or (match[3] and not bare_exponent):
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def excerpt(line: str) -> str:
    """A piece of the input, fit for a one-line message."""
    line = " ".join(line.split())
    return repr(line if len(line) <= 60 else line[:57] + "...")
