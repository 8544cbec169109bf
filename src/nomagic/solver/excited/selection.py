"""The lowest states over several sectors: which roots those are, and what is still to do before that is sure.

Each sector carries a spare root beyond those that are listed. A spare grows for as long as it could lie below the last
listed state, and if it does, it is listed and the sector gets another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.gaps import Estimate, estimate, growth_factors, next_size
from nomagic.solver.excited.chain import CAUTION, Chain, Step
from nomagic.solver.excited.mixing import build_state
from nomagic.solver.excited.roots import Root
from nomagic.solver.search.competing_start import LEAST_TO_EXTRAPOLATE

_NEW = 0.3  # a state with more weight in a chain is only another form of its roots
_LEAST_BETWEEN = 7  # components of a size that is passed through for the sake of the series
_SURVEYED = 4  # components of a root before the next is sought


@dataclass(eq=False)
class Block:
    """The states of one sector and spin."""

    ansatz: Assembly
    #: How many states each root stands for, with its images in other sectors.
    weight: int
    chain: Chain
    #: The sizes of its listed roots when it was last searched.
    searched_with: tuple[int, ...] | None = None


class Quota(NamedTuple):
    """So many of the lowest states of some blocks."""

    blocks: Sequence[Block]
    states: int


class Entry(NamedTuple):
    """A root, with its estimate once it is parted from its neighbours."""

    block: Block
    root: Root
    estimate: Estimate

    def state(self) -> Root:
        chain = self.block.chain
        return build_state(chain.levels[chain.roots.index(self.root)], self.root, chain.roots, self.block.ansatz)


class RootSelection:
    """Gaps are to be as certain as the `target`, with from `least` to `most` components in a listed state."""

    def __init__(self, quotas: Sequence[Quota], target: float, least: int, most: int) -> None:
        self.quotas, self._target, self._least, self._most = quotas, target, min(least, most), most

    @property
    def has_roots(self) -> bool:
        return any(block.chain.roots for quota in self.quotas for block in quota.blocks)

    def listed(self, quota: Quota) -> list[Entry]:
        """In rising order. The last one's uncertainty allows for any spare that could lie below it."""
        listed, spares = self._split(quota)
        if listed and spares:
            last = listed[-1].estimate
            room = max(last.energy - spare.energy + _unshared(spare, last) for _, _, spare in spares)
            listed[-1] = listed[-1]._replace(estimate=last._replace(independent=max(last.independent, room)))
        return listed

    def next_steps(self) -> dict[Block, Step]:
        """None are left once all is done that can be. The list is made sure before its states are made precise."""
        for quota in self.quotas:
            self._sort_chains(quota)
        halves = [self._least >> power for power in (2, 1) if self._least >> power >= _LEAST_BETWEEN]
        for least in (min(_SURVEYED, self._least), *halves, self._least):
            if steps := {block: step for quota in self.quotas for block, step in self._survey(quota, least).items()}:
                return steps
        return self._refine() or self._search_again()

    def _split(self, quota: Quota) -> tuple[list[Entry], list[Entry]]:
        entries = [entry for block in quota.blocks for entry in _entries(block)]
        entries.sort(key=lambda entry: entry.estimate.energy)
        count = states = 0
        while count < len(entries) and states < quota.states:
            count, states = count + 1, states + entries[count].block.weight
        return entries[:count], entries[count:]

    def _sort_chains(self, quota: Quota) -> None:
        """A root must not rest on a spare, nor on one that clearly lies above it."""
        listed = {entry.root for entry in self._split(quota)[0]}
        for block in quota.blocks:
            entries = _entries(block)
            for first, second in pairwise(entries):
                gap, error = second.estimate.energy - first.estimate.energy, first.estimate.gap_error(second.estimate)
                if second.root in listed and (first.root not in listed or gap < -error):
                    roots = tuple(entry.root for entry in sorted(entries, key=lambda entry: entry.estimate.energy))
                    block.chain = replace(block.chain, roots=roots).with_levels(block.ansatz)
                    break

    def _survey(self, quota: Quota, least: int) -> dict[Block, Step]:
        listed, _ = self._split(quota)
        chosen, steps = {entry.root for entry in listed}, {}
        top = listed[-1].estimate if sum(entry.block.weight for entry in listed) >= quota.states else None
        for block in quota.blocks:
            self._promote_waiting(block, top)
            chain = block.chain
            sizes = {
                entry.root: max(entry.root.size, least) if entry.root in chosen else self._size_of_spare(entry, top)
                for entry in _entries(block)
            }
            has_spare = chain.is_full or any(root not in chosen for root in chain.roots)
            step = _plan(block, sizes, chosen, search=not (chain.is_searched and has_spare))
            if step.search or step.sizes != tuple(root.size for root in chain.roots):
                steps[block] = step
        return steps

    def _promote_waiting(self, block: Block, top: Estimate | None) -> None:
        """Each one that could matter joins the chain."""
        for root in block.chain.waiting:
            entry = Entry(block, root, estimate(root.points, root.corrections, block.ansatz))
            if top is not None and self._is_open(entry, top):
                waiting = tuple(other for other in block.chain.waiting if other is not root)
                block.chain = replace(block.chain, waiting=waiting)
                if root.leak(block.chain.roots, block.ansatz) < _NEW:
                    block.chain = replace(block.chain, roots=(*block.chain.roots, root)).with_levels(block.ansatz)

    def _size_of_spare(self, spare: Entry, top: Estimate | None) -> int:
        is_open = top is not None and self._is_open(spare, top)
        return min(2 * spare.root.size, self._most) if is_open else spare.root.size

    def _is_open(self, spare: Entry, top: Estimate) -> bool:
        """Whether it could lie below the last listed state by more than is of no account."""
        if spare.root.size >= self._most or len(spare.root.components) < spare.root.size:
            return False
        if spare.block.ansatz.has_cheap_pairs and spare.root.size < LEAST_TO_EXTRAPOLATE:
            spread = spare.root.points[-1].variance ** 0.5
            return spare.estimate.energy - 3 * CAUTION * spare.estimate.error - spread < top.energy
        room = top.energy - spare.estimate.energy + CAUTION * _unshared(spare.estimate, top)
        return room > max(self._target, CAUTION * top.independent)

    def _refine(self) -> dict[Block, Step]:
        listed = [entry for quota in self.quotas for entry in self._split(quota)[0]]
        if not listed:
            return {}
        factors = growth_factors([entry.estimate for entry in listed], self._target)
        sizes = {
            root: min(next_size(root.size, factor), self._most)
            for (_, root, _), factor in zip(listed, factors, strict=True)
            if factor > 1 and root.size < self._most and len(root.components) == root.size
        }
        for block, root, _ in listed:  # a close neighbour can be what limits a state
            errors = block.chain.levels[block.chain.roots.index(root)].coupling_errors
            for other, error in zip(block.chain.roots, errors, strict=True):
                if root in sizes and other not in sizes and error > self._target / 3 and other.size < sizes[root]:
                    sizes[other] = min(2 * other.size, self._most)
        chosen = {entry.root for entry in listed}
        return {block: _plan(block, sizes, chosen) for block, root, _ in listed if root in sizes}

    def _search_again(self) -> dict[Block, Step]:
        """Where steps are cheap, a sector is searched again once its listed roots are final."""
        steps = {}
        for quota in self.quotas:
            chosen = {entry.root for entry in self._split(quota)[0]}
            for block in (block for block in quota.blocks if block.ansatz.has_cheap_pairs):
                sizes = tuple(root.size for root in block.chain.roots if root in chosen)
                if sizes != block.searched_with and not (block.chain.is_full and block.chain.is_searched):
                    block.searched_with = sizes
                    steps[block] = _plan(block, {}, chosen, search=True)
        return steps


def _plan(block: Block, sizes: dict[Root, int], listed: set[Root], search: bool = False) -> Step:
    """A root that has none of the `sizes` keeps its size."""
    roots = block.chain.roots
    return Step(tuple(sizes.get(root, root.size) for root in roots), sum(root in listed for root in roots), search)


def _entries(block: Block) -> list[Entry]:
    chain = block.chain
    return [Entry(block, root, level.estimate) for root, level in zip(chain.roots, chain.levels, strict=True)]


def _unshared(spare: Estimate, listed: Estimate) -> float:
    return spare.gap_error(listed._replace(independent=0.0))
