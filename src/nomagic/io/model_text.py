"""Edge lists and polynomials, as they are typed for `nomagic model`."""

import os
import re
from collections import defaultdict

from nomagic.ansatz.products.operator import require_few_sites
from nomagic.errors import InputError
from nomagic.io.text import excerpt, parse_number, read_text, tidy

_EDGE = re.compile(r"\s*([0-9]{1,9})\s*[-,;\s]\s*([0-9]{1,9})\s*")
_POWER = r"q_?([0-9]{1,9})(?:\s*(?:\^|\*\*)\s*([0-9]{1,2}))?"
_MONOMIAL = re.compile(rf"\s*([+-])\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)?((?:[\s*]*{_POWER})*)\s*")


def parse_edges(source: str) -> list[tuple[int, int]]:
    """A file with two sites a line, or text such as 0-1,1-2."""
    is_file = os.path.exists(source)
    entries = read_text(source).split("\n") if is_file else re.split(r"[,;]|(?<=[0-9])\s+(?=[0-9]+-)", tidy(source))
    edges = []
    for number, entry in enumerate(entries, 1):
        if match := _EDGE.fullmatch(content := entry.partition("#")[0]):
            edges.append((int(match[1]), int(match[2])))
        elif content.strip():
            place = f"{source}, line {number}" if is_file else "--edges is no file, and in it"
            raise InputError(f"{place}: {excerpt(entry)} is not a pair of sites such as 0-1")
    if not edges:
        raise InputError("the edge list is empty")
    return edges


def parse_polynomial(text: str) -> dict[tuple[int, ...], float]:
    """`0.1 q0^2 q1 - 0.3 q1^3` as {(0, 0, 1): 0.1, (1, 1, 1): -0.3}."""
    text = tidy(text).lower().strip()
    text, at = text if text.startswith(("+", "-")) else f"+{text}", 0
    terms: dict[tuple[int, ...], float] = defaultdict(float)
    while at < len(text):
        match = _MONOMIAL.match(text, at)
        if not match or not (match[2] or match[3]):
            raise InputError(f"cannot read the potential at {excerpt(text[at:])}: write terms such as 0.1 q0^2 q1")
        modes = sorted(int(mode) for mode, power in re.findall(_POWER, match[3]) for _ in range(int(power or 1)))
        terms[tuple(modes)] += float(match[1] + (match[2] or "1"))
        at = match.end()
    return terms


def parse_frequencies(text: str | None, modes: int, *, exactly: bool) -> list[float]:
    """One for each of the `modes`, by default 1. Unless `exactly`, there may be more."""
    require_few_sites(modes)
    words = ["1"] * modes if text is None else text.replace(",", " ").split()
    values = [value for word in words if (value := parse_number(word)) is not None]
    if len(values) != len(words) or len(values) < modes or (exactly and len(values) != modes):
        raise InputError(f"--frequencies must be {modes} numbers with commas between them")
    return values


def parse_strengths(name: str, text: str) -> float | list[float]:
    """One number, or several with commas."""
    values = [parse_number(word.strip()) for word in tidy(text).split(",")]
    numbers = [value for value in values if value is not None]
    if len(numbers) < len(values):
        flag = name.replace("_", "-")
        raise InputError(f"--{flag} must be a finite number, or several with commas, not {excerpt(text)}")
    return numbers if len(numbers) > 1 else numbers[0]
