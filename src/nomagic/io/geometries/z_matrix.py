"""Z-matrices, with atoms named by row or by label, and with dummy atoms."""

import re
from collections.abc import Sequence

import numpy as np

from nomagic.aliases import Array
from nomagic.io.geometries.lines import Atoms, Line, whole_number
from nomagic.io.geometry import FARTHEST
from nomagic.io.text import excerpt

DUMMY = re.compile(r"(xx?|da|bq)[0-9]*", re.IGNORECASE)


def read_z_matrix(lines: Sequence[Line], rows: Sequence[Sequence[str]]) -> Atoms:
    """`rows` are the words of the `lines`, with any variables replaced by their values."""
    symbols: dict[int, str] = {}
    positions: list[Array] = []
    labels = [row[0].lower() for row in rows]
    for index, (line, (label, *words)) in enumerate(zip(lines, rows, strict=True)):
        if not DUMMY.fullmatch(label):
            symbols[index] = line.symbol(label)
        words = words[:6] if words[6:] == ["0"] else words  # Gaussian's mark of an ordinary dihedral
        partners = [_find_row(word, labels[:index]) for word in words[::2]]
        if len(words) != 2 * min(index, 3) or len(set(partners) & set(range(index))) != len(partners):
            line.refuse(f"{excerpt(line.text)} is neither an element with x y z nor a Z-matrix line")
        values = line.numbers(words[1::2])
        if (index and not 0 < values[0] < FARTHEST) or (index > 1 and not 0 <= values[1] <= 180):
            line.refuse("a Z-matrix needs a positive distance, and an angle from 0 to 180 degrees")
        positions.append(_place_atom(line, [positions[partner] for partner in partners], values, positions))
    if not symbols:
        lines[0].refuse("the Z-matrix has only dummy atoms")
    return Atoms(tuple(symbols.values()), np.array(positions)[list(symbols)], tuple(rows[at][0] for at in symbols))


def _find_row(word: str, labels: list[str]) -> int:
    if (row := whole_number(word)) is not None:
        return row - 1
    return labels.index(word.lower()) if labels.count(word.lower()) == 1 else -1


def _place_atom(line: Line, partners: list[Array], values: list[float], earlier: list[Array]) -> Array:
    """The point at a distance, an angle and a dihedral from up to three others. The first bond lies along z."""
    if len(partners) < 2:
        return np.array([0.0, 0.0, sum(values)])
    distance, angle, dihedral = values[0], *np.radians([*values[1:], 0.0][:2])
    axis = partners[0] - partners[1]
    if np.linalg.norm(axis) < 1e-8:
        return partners[0]  # reported as atoms on top of each other
    axis = axis / np.linalg.norm(axis)
    guides = [partners[1] - third for third in partners[2:]] + list(np.eye(3))
    off_axis = np.linalg.norm(np.cross(np.array(earlier) - partners[0], axis), axis=1).max() > 1e-6
    if np.linalg.norm(np.cross(guides[0], axis)) < 1e-6 and off_axis and abs(np.sin(angle)) > 1e-8:
        line.refuse("the three atoms that this dihedral is measured from lie in a line, so it fixes no direction")
    normal = next(cross for guide in guides if np.linalg.norm(cross := np.cross(guide, axis)) > 1e-8)
    normal = normal / np.linalg.norm(normal)
    sideways = np.cos(dihedral) * np.cross(normal, axis) + np.sin(dihedral) * normal
    return partners[0] + distance * (np.sin(angle) * sideways - np.cos(angle) * axis)
