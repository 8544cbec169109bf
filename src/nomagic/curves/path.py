"""The geometries of a scan, from a template or from the frames of a file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from nomagic.errors import CollidingAtoms, InputError
from nomagic.io.geometry import Geometry, parse_inline, parse_xyz
from nomagic.io.inputs import identify
from nomagic.io.text import excerpt, parse_number, tidy

MAX_POINTS = 10_000
_PLACEHOLDER = re.compile(r"(-?)\{\s*(-?)([A-Za-z_]\w*)\s*\}")


@dataclass(frozen=True, eq=False)
class ScanPath:
    label: str  # the coordinate, with its unit
    values: tuple[float, ...]
    #: A point whose atoms collide has the message instead, and fails on its own.
    geometries: tuple[Geometry | str, ...]


def parse_values(text: str) -> list[float]:
    """START:STOP:STEP with STOP included, or a list with commas."""
    words = tidy(text).split(":" if ":" in text else ",")
    numbers = [number for word in words if (number := parse_number(word.strip())) is not None]
    if len(numbers) != len(words) or (":" in text and len(words) != 3):
        raise InputError(f"the values {excerpt(text)} must be START:STOP:STEP, or numbers with commas between them")
    if ":" not in text:
        return numbers
    start, stop, step = (Decimal(repr(number)) for number in numbers)
    if step == 0:
        raise InputError(f"the range {text} has a step of zero")
    if (stop - start) * step < 0:
        hint = f"; to descend, write {start}:{stop}:-{step}" if step > 0 else ""
        raise InputError(f"the range {text} is empty: its step leads away from its end{hint}")
    count = int((stop - start) / step + Decimal("1e-6")) + 1
    if count > MAX_POINTS:
        raise InputError(f"the range {text} has more than the limit of {MAX_POINTS:,} points")
    return [float(start + index * step) for index in range(count)]


def build_path(source: str, values: str | Iterable[float] | None, unit: str) -> ScanPath:
    found = identify(source)
    if found.kind not in ("inline", "xyz"):
        raise InputError(f"{source} is not a geometry, so it cannot be scanned")
    names = (
        {match[2] for match in _PLACEHOLDER.findall(found.text)}
        if values is not None or found.kind == "inline"
        else set()
    )

    def frames(text: str) -> list[Geometry]:
        return [parse_inline(text, unit)] if found.kind == "inline" else parse_xyz(text, found.name, unit)

    if values is None:
        if names or found.kind == "inline":
            raise InputError(
                "a scan needs a template such as 'H 0 0 0; H 0 0 {R}' with --values, or an XYZ file of frames"
            )
        listed = frames(found.text)
        for number, frame in enumerate(listed[1:], 2):
            if frame.symbols != listed[0].symbols:
                fault = (
                    "are in another order than" if sorted(frame.symbols) == sorted(listed[0].symbols) else "differ from"
                )
                raise InputError(f"{source}: the atoms of frame {number} {fault} those of frame 1")
        return ScanPath("frame", tuple(map(float, range(len(listed)))), tuple(listed))
    if len(names) != 1:
        raise InputError(
            f"the template needs one placeholder, such as {{R}}, for the values; "
            f"it has {', '.join(sorted(names)) or 'none'}"
        )
    numbers = parse_values(values) if isinstance(values, str) else [float(value) for value in values]
    if not numbers or not np.isfinite(numbers).all():
        raise InputError("the range of values is empty" if not numbers else "a value is not finite")
    geometries: list[Geometry | str] = []
    for value in numbers:
        text = _PLACEHOLDER.sub(lambda match, value=value: repr(-value if match[1] != match[2] else value), found.text)  # type: ignore[misc]
        try:
            geometries.append(frames(text)[0])
        except CollidingAtoms as error:
            geometries.append(str(error))
    if all(isinstance(geometry, str) for geometry in geometries):
        raise InputError(str(geometries[0]))
    return ScanPath(f"{names.pop()} ({_unit_of(found.text, unit)})", tuple(numbers), tuple(geometries))


def _unit_of(template: str, unit: str) -> str:
    """A Z-matrix has its angles in the fifth and seventh columns."""
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", template) if row.strip()]
    if len(rows[0]) == 1 and any("{" in word for row in rows for word in row[4:]):
        return "degrees"
    return "bohr" if unit.lower() in ("bohr", "b", "au") else "Å"
