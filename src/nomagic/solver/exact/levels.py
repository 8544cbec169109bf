"""The lowest eigenstates of a dense space, each in one sector of its symmetry."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.exact.davidson import Block, Eigenpair, Operator, RitzPairs, find_clusters, lowest_eigenpairs
from nomagic.solver.exact.sectors import DenseProjector, DenseSymmetry
from nomagic.solver.exact.space import DenseSpace
from nomagic.solver.symmetry import Symmetry

#: In units of the energy scale: the uncertainty of a level, unless less is asked for; and the least that it can be.
USUAL_ERROR, LEAST_ERROR = 1e-8, 1e-12
_SAME_LEVEL, _NEAR = 1e-9, 0.05  # likewise


@dataclass(frozen=True, eq=False)
class Eigenstate:
    level: float
    vector: Array
    multiplicity: int | None
    sector: str = ""
    finer_sector: str = ""


class Diagonaliser:
    """`scale` is a typical excitation energy, and `error` the uncertainty that a level may have. `check` may raise."""

    def __init__(
        self, space: DenseSpace, symmetry: Symmetry | None, scale: float, error: float, check: Callable[[], None]
    ) -> None:
        self.space, self._symmetry, self._scale = space, symmetry, scale
        self._dense = None if symmetry is None else DenseSymmetry(space, symmetry)
        self._accuracy = scale, error, check
        #: After `eigenpairs`: those of the blocks that hold a wanted level, or one near it.
        self.ritz_pairs: dict[Hashable, RitzPairs] = {}

    def projector(self, state: Eigenstate) -> DenseProjector:
        return self._dense.projector(state.sector, state.finer_sector) if self._dense else DenseProjector()

    def eigenpairs(
        self,
        count: int,
        multiplicities: Sequence[int | None],
        named: str | None,
        starts: Mapping[Hashable, RitzPairs] | None = None,
        *,
        trusts_starts: bool = False,
    ) -> list[Eigenpair]:
        """Up to `count`, in any `named` sector. If it `trusts_starts`, only in the blocks that those have."""
        return self._solve(count, multiplicities, self._labels(named) if named else None, starts, trusts_starts)

    def eigenstates(
        self, count: int, multiplicities: Sequence[int | None], named: str | None, *, in_one_sector: bool
    ) -> list[Eigenstate]:
        """Up to `count`, over all sectors or `in_one_sector`, that of the lowest. A lone one gets finer labels too."""
        labels = self._labels(named)
        if not in_one_sector or self._dense is None:
            return self._with_sectors(self.eigenpairs(count, multiplicities, named), labels)
        lowest = self._with_sectors(self.eigenpairs(1, multiplicities, named), labels)
        if not lowest:
            return []
        (state,) = lowest
        if count == 1:
            vector, finer = self._dense.refine(state.vector, state.sector, state.finer_sector)
            return [replace(state, vector=vector, finer_sector=finer)]
        labels = {state.sector: state.finer_sector}
        return self._with_sectors(self._solve(count, multiplicities, labels), labels)

    def true_levels(self, states: Sequence[Eigenstate]) -> list[float]:
        """For the lowest states over all sectors: the levels of H itself, if that has its symmetry only roughly."""
        levels = np.array([state.level for state in states])
        for multiplicity in {state.multiplicity for state in states} if self.space.breaks_blocks() else ():
            chosen = [at for at, state in enumerate(states) if state.multiplicity == multiplicity]
            (block,) = self.space.blocks([multiplicity], split=False)
            vectors = np.array([states[at].vector for at in chosen]) @ block.basis()
            starts = {block.key: RitzPairs(levels[chosen], vectors)}
            pairs, _ = lowest_eigenpairs([block], len(chosen), *self._accuracy, None, starts, trusts_starts=True)
            levels[chosen] = [pair.level for pair in pairs]
        return levels.tolist()

    def _labels(self, named: str | None) -> dict[str, str]:
        return self._symmetry.labels_for(named or "") if self._symmetry else {"": ""}

    def _solve(
        self,
        count: int,
        multiplicities: Sequence[int | None],
        labels: Mapping[str, str] | None,
        starts: Mapping[Hashable, RitzPairs] | None = None,
        trusts_starts: bool = False,
    ) -> list[Eigenpair]:
        """Within the sectors that have `labels`, if any."""
        projectors = [self._dense.projector(*pair) for pair in labels.items()] if labels and self._dense else []

        def restrict(block: Block) -> Operator:
            basis = block.basis()
            return lambda vectors: np.sum([project(vectors @ basis.T) for project in projectors], axis=0) @ basis

        trusted = starts if trusts_starts else None
        multiplicities = [lowest.multiplicity for lowest in trusted.values()] if trusted else multiplicities
        blocks = self.space.blocks(multiplicities, split=not projectors or self.space.has_symmetric_blocks)
        blocks = [block for block in blocks if not trusted or block.key in trusted]
        pairs, ritz = lowest_eigenpairs(
            blocks, count, *self._accuracy, restrict if projectors else None, starts, trusts_starts=bool(trusted)
        )
        ceiling = pairs[-1].level + _NEAR * self._scale if pairs else 0.0
        self.ritz_pairs = {key: lowest for key, lowest in ritz.items() if lowest.levels[0] < ceiling}
        return pairs

    def _with_sectors(self, pairs: Sequence[Eigenpair], labels: Mapping[str, str]) -> list[Eigenstate]:
        states: list[Eigenstate] = []
        for cluster in find_clusters(np.array([pair.level for pair in pairs]), _SAME_LEVEL * self._scale):
            for multiplicity in dict.fromkeys(pairs[at].block.multiplicity for at in sorted(cluster)):
                level = [pairs[at] for at in sorted(cluster) if pairs[at].block.multiplicity == multiplicity]
                vectors = np.array([pair.block.basis() @ pair.vector for pair in level])
                parts = self._dense.resolve(vectors, labels) if self._dense else [(vector, "") for vector in vectors]
                for pair, (vector, sector) in zip(level, parts, strict=True):
                    state = Eigenstate(float(pair.level), vector, multiplicity, sector, labels[sector])
                    states.append(_orthogonalise(state, states))
        return states


def _orthogonalise(state: Eigenstate, lower: Sequence[Eigenstate]) -> Eigenstate:
    """The parts that two very close states have in one sector can overlap."""
    vector = state.vector
    for other in lower:
        if (other.multiplicity, other.sector) == (state.multiplicity, state.sector):
            vector = vector - np.vdot(other.vector, vector) * other.vector
    return replace(state, vector=vector / np.linalg.norm(vector))
