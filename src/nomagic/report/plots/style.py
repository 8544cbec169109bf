"""What all panels share: a colour, and names as chemists print them."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from nomagic.wording import SUBSCRIPTS

ESTIMATE = "C3"
#: Draws a part of a result.
Panel = Callable[[Any, Axes], None]
_FORMULA = re.compile(r"^(?:[A-Z][a-z]?[0-9]*)+(?=[, ])")
# In each name of a basis set, the group is printed in capitals.
_BASES = r"\bcc-pw?(c?v[dtq5-7]z(?:-[a-z0-9]+)?)\b", r"\bdef2-([a-z]+)", r"\b(sto-[0-9]g)", r"\b[346]-[0-9]{2,3}\+*(g)"
_TERM = re.compile(r"([0-9]+ )?([⁰¹²³⁴-⁹]+)([A-ZΣΠΔΦΓ])([₀-₉]*[gu]?)([⁺⁻′″°]?)")


def as_printed(title: str) -> str:
    """H2O, aug-cc-pvdz becomes H₂O, aug-cc-pVDZ."""
    for pattern in _BASES:
        title = re.sub(pattern, lambda found: found[0][: found.start(1) - found.start()] + found[1].upper(), title)
    return _FORMULA.sub(lambda found: found[0].translate(SUBSCRIPTS), title)


def math_label(term: str) -> str:
    """Unicode has no subscript g."""
    if not (found := _TERM.fullmatch(term)):
        return term
    count, spin, letter, below = (unicodedata.normalize("NFKD", part or "") for part in found.groups()[:4])
    above = {"⁺": "+", "⁻": "-", "′": r"\prime", "″": r"\prime\prime", "°": r"\circ", "": ""}[found[5]]
    return (
        count + rf"$\mathrm{{^{{{spin}}}{letter}" + f"_{{{below}}}" * bool(below) + f"^{{{above}}}" * bool(above) + "}$"
    )
