"""Sites and the bonds between them."""

from collections.abc import Iterable
from numbers import Integral

from nomagic.ansatz.products.operator import require_few_sites
from nomagic.errors import InputError
from nomagic.solver.settings import require_integer


class Lattice:
    """Any graph, from pairs of sites counted from 0. A bond counts once, however often it is listed."""

    def __init__(self, edges: Iterable[tuple[int, int]], sites: int | None = None) -> None:
        bonds = []
        for edge in edges:
            if (
                len(edge) != 2
                or not all(isinstance(site, Integral) and site >= 0 for site in edge)
                or edge[0] == edge[1]
            ):
                raise InputError(f"an edge must join two different sites, counted from 0, not {edge!r}")
            bonds.append((int(min(edge)), int(max(edge))))
        self.edges = tuple(dict.fromkeys(bonds))
        needed = 1 + max((high for _, high in bonds), default=0)
        self.sites = needed if sites is None else sites
        require_integer("the number of sites", self.sites, needed)
        require_few_sites(self.sites)


def rectangle(width: int, height: int, *, periodic: bool = False) -> Lattice:
    """Site x + width · y. A periodic side of two sites has one bond, not two."""
    require_integer("the number of sites along a side", width, 1)
    require_integer("the number of sites along a side", height, 1)
    require_few_sites(width * height)
    edges = []
    for y in range(height):
        for x in range(width):
            if x + 1 < width or (periodic and width > 2):
                edges.append((x + width * y, (x + 1) % width + width * y))
            if y + 1 < height or (periodic and height > 2):
                edges.append((x + width * y, x + width * ((y + 1) % height)))
    return Lattice(edges, width * height)


def chain(sites: int, *, periodic: bool = False) -> Lattice:
    return rectangle(sites, 1, periodic=periodic)
