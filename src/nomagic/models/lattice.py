"""Sites and the bonds between them."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import finite_array
from nomagic.ansatz.products.operator import require_few_sites
from nomagic.errors import InputError
from nomagic.solver.settings import require_integer

Strength = float | Sequence[float] | Array | Mapping[Any, float]


class Lattice:
    """Any graph, from pairs of sites counted from 0. A bond counts once, however often it is listed.

    Attributes:
        sites: Their number.
        edges: The bonds (i, j), with i < j, in the order in which a list of couplings is read.
        signs: For each bond, −1 if it crosses an antiperiodic boundary, else 1.
    """

    def __init__(self, edges: Iterable[tuple[int, int]], sites: int | None = None) -> None:
        bonds = []
        for edge in edges:
            is_pair = len(edge) == 2 and all(isinstance(site, Integral) and site >= 0 for site in edge)
            if not is_pair or edge[0] == edge[1]:
                raise InputError(f"an edge must join two different sites, counted from 0, not {edge!r}")
            bonds.append((int(min(edge)), int(max(edge))))
        self.edges = tuple(dict.fromkeys(bonds))
        self.signs = np.ones(len(self.edges))
        needed = 1 + max((high for _, high in bonds), default=0)
        self.sites = needed if sites is None else sites
        require_integer("the number of sites", self.sites, needed)
        require_few_sites(self.sites)
        #: For a rectangle: its sides, and for each 0 if it is open, 1 if periodic and −1 if antiperiodic.
        self.shape: tuple[int, int] | None = None
        self.boundaries = (0, 0)

    def __repr__(self) -> str:
        return f"<Lattice: {self}>"

    def __str__(self) -> str:
        if self.shape is None:
            return f"graph of {self.sites} sites and {len(self.edges)} bonds"
        sides = [(size, end) for size, end in zip(self.shape, self.boundaries, strict=True) if size > 1] or [(1, 0)]
        kinds = dict.fromkeys(("open", "periodic", "antiperiodic")[end] for _, end in sides)
        return f"{'x'.join(str(size) for size, _ in sides)} {'/'.join(kinds)}"

    def second_neighbours(self) -> "Lattice":
        """The same sites, joined two steps apart along a chain, or across the diagonals of a rectangle."""
        if self.shape is None:
            raise InputError(
                "only a chain or a rectangle has second neighbours: give each bond of a graph its coupling"
            )
        steps = [(2, 0), (0, 2)] if 1 in self.shape else [(1, 1), (-1, 1)]
        return _grid(self.shape, self.boundaries, steps)

    def for_bonds(self, name: str, values: Strength) -> Array:
        """One number for each bond, from a number, a list, or a dictionary from (i, j) that leaves out zeros."""
        if isinstance(values, Mapping):
            ordered = {tuple(sorted(key)) if np.shape(key) == (2,) else key: value for key, value in values.items()}
            if len(ordered) < len(values):
                raise InputError(f"{name} lists a bond twice")
            values = ordered
        return _for_each(name, values, self.edges, "bond")

    def for_sites(self, name: str, values: Strength) -> Array:
        """One number for each site, from a number, a list, or a dictionary from i that leaves out zeros."""
        return _for_each(name, values, range(self.sites), "site")


def _for_each(name: str, values: object, keys: Sequence[object], kind: str) -> Array:
    if isinstance(values, Mapping):
        if unknown := set(values) - set(keys):
            raise InputError(f"{name} is given for {unknown.pop()!r}, which is no {kind} of the lattice")
        values = [values.get(key, 0.0) for key in keys]
    array = finite_array(name, values)
    if array.shape not in ((), (len(keys),)):
        raise InputError(f"{name} must be one number, or one for each of the {len(keys)} {kind}s, not {array.size}")
    return np.broadcast_to(array, len(keys))


def rectangle(width: int, height: int, *, periodic: bool = False, antiperiodic: bool | str = False) -> Lattice:
    """Site x + width · y. A periodic side of two sites has one bond, not two.

    `antiperiodic` is "x", "y", or "xy" (True). It joins those ends with a sign; `periodic` then speaks of the others.
    """
    require_integer("the number of sites along a side", width, 1)
    require_integer("the number of sites along a side", height, 1)
    require_few_sites(width * height)
    if antiperiodic not in (False, True, "x", "y", "xy"):
        raise InputError(f"an antiperiodic boundary lies along x, y or xy, not {antiperiodic!r}")
    sides = {"x": width, "y": height}
    axes = "".join(axis for axis in sides if sides[axis] > 1) or "x" if antiperiodic is True else antiperiodic or ""
    if short := [axis for axis in axes if sides[axis] < 3]:
        raise InputError(
            f"an antiperiodic side needs at least 3 sites, and that along {short[0]} has {sides[short[0]]}"
        )
    along_x, along_y = (-1 if axis in axes else int(periodic) for axis in sides)
    return _grid((width, height), (along_x, along_y), [(1, 0), (0, 1)])


def chain(sites: int, *, periodic: bool = False, antiperiodic: bool = False) -> Lattice:
    """A row of sites, or a ring."""
    return rectangle(sites, 1, periodic=periodic, antiperiodic=antiperiodic)


def _grid(shape: tuple[int, int], boundaries: tuple[int, int], steps: list[tuple[int, int]]) -> Lattice:
    (width, height), signs = shape, dict[tuple[int, int], int]()
    across = [boundary * (size > 2) for boundary, size in zip(boundaries, shape, strict=True)]
    for y, x in np.ndindex(height, width):
        for dx, dy in steps:
            (wraps_x, to_x), (wraps_y, to_y) = divmod(x + dx, width), divmod(y + dy, height)
            if sign := across[0] ** abs(wraps_x) * across[1] ** abs(wraps_y):
                i, j = sorted((x + width * y, to_x + width * to_y))
                signs[i, j] = sign if signs.get((i, j), sign) == sign else 0  # the two ways round can cancel
    lattice = Lattice(signs, width * height)
    lattice.signs, lattice.shape, lattice.boundaries = np.array(list(signs.values()), dtype=float), shape, boundaries
    return lattice
