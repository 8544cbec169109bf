"""Sites merged into blocks. A block's levels are those of its sites in `numpy.kron` order."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.products.terms import Factors, TermSum
from nomagic.ansatz.translations import divisors
from nomagic.errors import InputError
from nomagic.solver.settings import is_integer

#: The most levels of a block: those of 12 spins.
MOST_LEVELS = 4096


@dataclass(frozen=True, eq=False)
class Blocks:
    dimensions: Array  # of the sites
    labels: Array  # each site's block. Blocks are numbered by their first sites, and keep their sites in order.

    @classmethod
    def single(cls, dimensions: Array) -> "Blocks":
        return cls(dimensions, np.arange(len(dimensions)))

    @cached_property
    def groups(self) -> list[Array]:
        return np.split(np.argsort(self.labels, kind="stable"), np.cumsum(np.bincount(self.labels))[:-1])

    @cached_property
    def sizes(self) -> Array:
        return np.array([self.dimensions[group].prod() for group in self.groups], dtype=np.intp)

    @cached_property
    def columns(self) -> list[Array]:
        """Of each block in a component's row."""
        return np.split(np.arange(self.sizes.sum()), np.cumsum(self.sizes)[:-1])

    @property
    def is_merged(self) -> bool:
        return len(self.groups) < len(self.dimensions)

    def level_sums(self) -> Array:
        """For each number of a row, the sum of the levels of its block's sites."""
        return np.concatenate([reduce(np.add.outer, map(np.arange, self.dimensions[g])).ravel() for g in self.groups])

    def on_block(self, block: int, matrices: dict[int, Array]) -> sparse.csr_array:
        """The sparse product of those of the sites' matrices that lie in the block."""
        factors = (sparse.csr_array(matrices.get(site, np.eye(self.dimensions[site]))) for site in self.groups[block])
        return reduce(lambda left, right: sparse.kron(left, right, format="csr"), factors)

    def as_permutation(self, matrices: dict[int, Array]) -> tuple[Array, Array]:
        """The sources and factors of a row's numbers, under sites' matrices that have one entry in each row."""
        parts = [self.on_block(block, matrices) for block in range(len(self.groups))]
        sources = [np.rint(abs(part) @ columns).astype(int) for columns, part in zip(self.columns, parts, strict=True)]
        return np.concatenate(sources), np.concatenate([part.sum(axis=1) for part in parts])

    def merge_terms(self, operator: TermSum) -> TermSum:
        """The same operator with blocks for its sites, and sparse matrices."""
        if not self.is_merged:
            return operator
        merged, known = TermSum(), dict[Factors, int]()
        for factors, value in operator.terms.items():
            key = []
            for block, part in groupby(sorted(factors, key=lambda f: self.labels[f[0]]), lambda f: self.labels[f[0]]):
                if (inside := tuple(part)) not in known:
                    known[inside] = len(merged.matrices)
                    merged.matrices.append(self.on_block(int(block), {j: operator.matrices[at] for j, at in inside}))
                key.append((int(block), known[inside]))
            merged.terms[tuple(key)] = value
        return merged

    def merge_rows(self, rows: Array) -> Array:
        """Components that are products over single sites, as products over the blocks."""
        sites = np.split(rows, np.cumsum(self.dimensions)[:-1], axis=1)
        return np.hstack([row_products([sites[site] for site in group], len(rows)) for group in self.groups])

    def sources(self, sites: Array) -> Array | None:
        """The permutation of a row by which site j takes the place of `sites[j]`, if that maps blocks to blocks."""
        parts = []
        for group in self.groups:
            target = self.labels[sites[group[0]]]
            if not np.array_equal(np.sort(sites[group]), self.groups[target]):
                return None
            levels = self.columns[target].reshape(self.dimensions[self.groups[target]])
            parts.append(levels.transpose(np.searchsorted(self.groups[target], sites[group])).ravel())
        return np.concatenate(parts)


def row_products(parts: Sequence[Array], count: int) -> Array:
    """`numpy.kron` of the parts, for each of their `count` rows."""
    ones = np.ones((count, 1))
    return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(count, -1), parts, ones)


def choose_blocks(block: object, dimensions: Array, operator: TermSum, width: int | None) -> Blocks:
    """From a number of consecutive sites, a rectangle such as "2x2" or (2, 2), or a list of lists of sites.

    `width` is that of the lattice. If it is not known, it is the one that puts most of the operator inside blocks.
    """
    count = len(dimensions)
    if isinstance(block, str) and re.fullmatch(r"\s*[0-9]{1,6}(\s*[x×]\s*[0-9]{1,6})?\s*", block.lower()):
        numbers = tuple(map(int, re.findall("[0-9]+", block)))
        block = numbers if len(numbers) == 2 else numbers[0]
    if is_integer(block, 1):
        labels = np.arange(count) // block
    elif isinstance(block, tuple) and len(block) == 2 and all(is_integer(side, 1) for side in block):
        widths = [side for side in ([width] if width else divisors(count)) if block[0] <= side <= count // block[1]]
        if not widths:
            raise InputError(f"a block of {block[0]} x {block[1]} does not fit in the lattice of these {count} sites")
        sites = np.arange(count)
        tilings = [sites % side // block[0] + side * (sites // side // block[1]) for side in widths]
        labels = max(tilings, key=lambda tiling: _weight_inside(operator, tiling))
    else:
        labels = _label_listed(block, count)
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    blocks = Blocks(dimensions, first.argsort().argsort()[labels])
    for group in blocks.groups:
        if len(group) > 1 and (levels := math.prod(dimensions[group].tolist())) > MOST_LEVELS:
            size = f"{levels:,}" if levels < 1e12 else f"about 1e{round(math.log10(levels))}"
            raise InputError(f"a block of {len(group)} sites has {size} levels, more than the limit of {MOST_LEVELS:,}")
    return blocks


def _weight_inside(operator: TermSum, labels: Array) -> float:
    return sum(abs(value) for term, value in operator.terms.items() if len({labels[site] for site, _ in term}) == 1)


def _label_listed(block: Any, count: int) -> Array:
    """A site that is not listed is a block by itself."""
    try:
        groups = [] if isinstance(block, str) else [list(group) for group in block]
    except TypeError:
        groups = []
    if not groups or not all(groups):
        raise InputError(
            f"a block is a number of sites, a rectangle such as 2x2, or a list of lists of sites, not {block!r:.60}"
        )
    labels = np.arange(count) + len(groups)
    for label, group in enumerate(groups):
        for site in group:
            if not isinstance(site, Integral) or not 0 <= int(site) < count:
                raise InputError(f"a block lists site {site!r}, but the sites are 0 to {count - 1}")
            if labels[int(site)] < len(groups):
                raise InputError(f"site {site} is listed twice in the blocks")
            labels[int(site)] = label
    return labels
