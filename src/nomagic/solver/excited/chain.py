"""The roots of one sector, each orthogonal to those before it, and the steps that lengthen or improve them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.gaps import estimate
from nomagic.solver.excited.mixing import Level, levels_of
from nomagic.solver.excited.next_root import FIRST_SIZE, next_roots, seeds_within
from nomagic.solver.excited.roots import SAME_STATE, Above, Root, Work
from nomagic.solver.run import Stopped

CAUTION = 2.0  # uncertainties by which a small state's estimate may be too high
_SEEDS = 10, 4  # from the first family, and from each other, beside one for each root that is known
_LEAST_LIFT, _HIGHER_LIFTS = 2.0, (1, 8, 64, 512)  # in units of the energy scale; its multiples, for very high roots
_STEADY, _SPANNED = 0.7, 0.9  # a root that is less constant, and less within the chain, may have left a state behind
# A root's weight in those before it: when it has become one of them, and when it must be relaxed again as a spare or
# as a root that is wanted.
_COLLAPSED, _LOOSE, _TIGHT = 0.5, 0.1, 1e-4


@dataclass(frozen=True)
class Chain:
    roots: tuple[Root, ...] = ()
    #: One for each root.
    levels: tuple[Level, ...] = ()
    #: States that a search also found, or that a root has left.
    waiting: tuple[Root, ...] = ()
    #: Whether no root has changed much since then.
    is_searched: bool = False
    #: Whether that search found nothing: the sector holds no more states.
    is_full: bool = False

    def with_levels(self, ansatz: Assembly) -> "Chain":
        return replace(self, levels=tuple(levels_of(self.roots, ansatz)))


class Step(NamedTuple):
    """What to do next with a chain."""

    #: For each root, the size that it is to have.
    sizes: tuple[int, ...]
    #: How many of the first roots are wanted for themselves, and not only as spares.
    wanted: int
    search: bool = False


class Seeds(NamedTuple):
    """Components to start from, in any sector."""

    #: Each in rising order. There is a start from each family, so that one kind of state cannot crowd out another.
    families: tuple[Array, ...]
    #: Those whose random moves serve as further starts.
    parents: Array


def advanced(work: Work, chain: Chain, step: Step, seeds: Seeds) -> Chain:
    """The chain after the step, or after as much of it as there was time for."""
    shifts = {root: level.shift for root, level in zip(chain.roots, chain.levels, strict=True)}
    try:
        at = 0
        while at < len(chain.roots):
            chain, step, at = _with_root_grown(work, chain, step, at, shifts.get(chain.roots[at], 0.0))
        if step.search:
            chain = _lengthened(work, chain, seeds)
    except Stopped:  # a root may have turned into one that comes after it
        kept = (root for at, root in enumerate(chain.roots) if root.leak(chain.roots[:at], work.ansatz) < _COLLAPSED)
        chain = replace(chain, roots=tuple(kept))
    return chain.with_levels(work.ansatz)


def _with_root_grown(work: Work, chain: Chain, step: Step, at: int, shift: float) -> tuple[Chain, Step, int]:
    """Also the step that fits the new chain, and the next root to look at."""
    roots, sizes, old = list(chain.roots), list(step.sizes), chain.roots[at]
    lift = max(old.lift, _lift(work, roots[:at]))
    if sizes[at] <= old.size:
        leak = old.leak(roots[:at], work.ansatz)
        allowed = min(_TIGHT, estimate(old.points, old.corrections, work.ansatz).own / lift)
        if leak <= (_LOOSE if at >= step.wanted else max(allowed, 2 * old.last_leak, 1e-12)):
            return chain, step, at + 1
    roots[at] = new = Above(work, roots[:at], lift).grown(old, max(sizes[at], old.size), shift)
    # A root that turns into its neighbours leaves nothing behind.
    is_spanned = new.leak(chain.roots, work.ansatz) > _SPANNED
    is_steady = new.constancy > _STEADY or is_spanned
    if new.last_leak > _COLLAPSED:
        del roots[at], sizes[at]
        at, is_steady = at - 1, False
    elif not is_spanned and new.likeness(old, work.ansatz) < SAME_STATE:
        is_steady = False  # it has slid into another state, and the one that it was must not be lost
        chain = replace(chain, waiting=(old, *chain.waiting)) if at < step.wanted else chain
    elif not is_steady:
        roots[at] = replace(new, constancy=1.0)
    chain = replace(chain, roots=tuple(roots), is_searched=chain.is_searched and is_steady)
    return chain, step._replace(sizes=tuple(sizes)), at + 1


def _lengthened(work: Work, chain: Chain, seeds: Seeds) -> Chain:
    """With the state that could be the lowest of those orthogonal to its roots."""
    counts = [_SEEDS[bool(at)] + len(chain.roots) for at in range(len(seeds.families))]
    families = [seeds_within(work.ansatz, *pair) for pair in zip(seeds.families, counts, strict=True)]
    parents = np.concatenate([seeds.parents, *(root.components[:2] for root in chain.roots)])
    for multiple in _HIGHER_LIFTS[: None if chain.roots else 1]:
        above = Above(work, chain.roots, multiple * _lift(work, chain.roots))
        if found := [root for root in next_roots(above, families, parents) if root.last_leak < _LOOSE]:
            break
    levels = [estimate(root.points, root.corrections, work.ansatz) for root in found]
    found = [found[at] for at in np.argsort([level.energy - CAUTION * level.error for level in levels], kind="stable")]
    waiting = (*found[1:], *(root for root in chain.waiting if root.size > FIRST_SIZE))
    return Chain((*chain.roots, *found[:1]), waiting=waiting, is_searched=True, is_full=not found)


def _lift(work: Work, lower: Sequence[Root]) -> float:
    return _LEAST_LIFT * work.ansatz.energy_scale + 2 * float(np.ptp([root.energy for root in lower] or [0.0]))
