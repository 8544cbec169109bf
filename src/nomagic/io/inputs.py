"""Telling the kinds of input apart, by content."""

import os
import re
from dataclasses import dataclass
from typing import Literal

from nomagic.errors import InputError
from nomagic.io.namelist import OPENING
from nomagic.io.pauli import looks_like_pauli
from nomagic.io.text import excerpt, read_text


@dataclass(frozen=True)
class Input:
    kind: Literal["inline", "geometry", "fcidump", "pauli"]
    text: str
    name: str


def identify(source: str) -> Input:
    """`source` is a path, or else an inline geometry."""
    if not os.path.exists(source):
        return _inline(source)
    text = read_text(source)
    head = text.lstrip()[:100_000]
    if not head:
        raise InputError(f"{source} is empty")
    if OPENING.search(head):
        return Input("fcidump", text, source)
    lines = [line for line in head.split("\n") if line.partition("#")[0].strip()][:200]
    if lines and all(re.fullmatch(r"\s*\S+\.\S*(\s+[0-9]+){4}\s*", line) for line in lines[-3:]):
        raise InputError(f"{source} looks like an FCIDUMP that has lost its &FCI header")
    terms = sum(map(looks_like_pauli, lines))
    if 2 * terms <= len(lines) or terms == len(lines) == 1:
        from nomagic.io.geometries.reading import geometry_format  # PySCF's tables are slow to import

        if geometry_format(text) and not (terms == len(lines) and re.search("[0-9]", lines[0])):
            return Input("geometry", text, source)
    if terms or (lines and all(re.fullmatch(r"\s*[-+(]?[0-9]*\.[0-9eE+\-j)]*\s*", line) for line in lines)):
        return Input("pauli", text, source)
    raise InputError(
        f"{source} is in an unknown format. nomagic reads FCIDUMP files, Pauli sums, and geometries as XYZ, Z-matrix, "
        "PDB, MOL, SDF, Molden or Turbomole files, or in Gaussian, ORCA and Psi4 inputs"
    )


def _inline(source: str) -> Input:
    from nomagic.io.geometry import element_symbol

    words = re.split(r"[\s,;]+", source.strip())
    has_numbers = any(re.fullmatch(r"[-+.0-9eE]+|\{.*\}", word) for word in words[1:])
    if not (has_numbers or (element_symbol(words[0]) and (len(words) == 1 or "." not in words[-1]))):
        raise InputError(f"{excerpt(source)} is neither an existing file nor a geometry such as 'H 0 0 0; H 0 0 0.74'")
    return Input("inline", source, "the geometry")
