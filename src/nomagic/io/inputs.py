"""Telling the kinds of input apart, by content."""

import os
import re
from dataclasses import dataclass
from typing import Literal

from nomagic.errors import InputError
from nomagic.io.geometry import element_symbol, looks_like_atom
from nomagic.io.namelist import OPENING
from nomagic.io.pauli import looks_like_pauli
from nomagic.io.text import excerpt, read_text


@dataclass(frozen=True)
class Input:
    kind: Literal["inline", "xyz", "fcidump", "pauli"]
    text: str
    name: str


def identify(source: str) -> Input:
    """`source` is a path, or else an inline geometry."""
    if not os.path.exists(source):
        words = re.split(r"[\s,;]+", source.strip())
        has_numbers = any(re.fullmatch(r"[-+.0-9eE]+|\{.*\}", word) for word in words[1:])
        if not (has_numbers or (element_symbol(words[0]) and (len(words) == 1 or "." not in words[-1]))):
            raise InputError(
                f"{excerpt(source)} is neither an existing file nor a geometry such as 'H 0 0 0; H 0 0 0.74'"
            )
        return Input("inline", source, "the geometry")
    text = read_text(source)
    head = text.lstrip()[:100_000]
    if not head:
        raise InputError(f"{source} is empty")
    if OPENING.search(head):
        return Input("fcidump", text, source)
    lines = [line for line in head.split("\n") if line.partition("#")[0].strip()][:200]
    atoms, terms = sum(map(looks_like_atom, lines)), sum(map(looks_like_pauli, lines))
    if terms > atoms:
        return Input("pauli", text, source)
    if lines and all(re.fullmatch(r"\s*\S+\.\S*(\s+[0-9]+){4}\s*", line) for line in lines[-3:]):
        raise InputError(f"{source} looks like an FCIDUMP that has lost its &FCI header")
    if atoms or (lines and re.fullmatch(r"\s*[0-9]+\s*", lines[0])):
        return Input("xyz", text, source)
    if lines and re.match(r"\s*[-+(]?[0-9.]", lines[0]):
        return Input("pauli", text, source)
    raise InputError(f"{source} is not an XYZ file, an FCIDUMP or a Pauli sum")
