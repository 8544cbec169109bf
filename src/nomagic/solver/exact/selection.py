"""Orthogonal matching pursuit over the members of an orthogonal basis, under a projector P.

The projected members fall into small groups, such as the images of one or the spin couplings of one configuration, and
different groups are orthogonal. So each step takes the best member of every group at once.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from nomagic.aliases import Array
from nomagic.solver.exact.sectors import DenseProjector
from nomagic.solver.exact.space import OrthogonalBasis

_CANDIDATES, _MOST_CANDIDATES = 64, 20_000  # for each member that may be chosen, and in all
_NO_AMPLITUDE, _NO_NORM = 1e-9, 1e-8


class Selection:
    """Up to `most` members, in the order in which they add most to the states of the `basis`. Those lie within P."""

    def __init__(self, basis: OrthogonalBasis, projector: DenseProjector, most: int) -> None:
        weights = (abs(basis.amplitudes) ** 2).sum(axis=0)
        candidates = np.flatnonzero(weights > _NO_AMPLITUDE**2)
        candidates = candidates[np.argsort(-weights[candidates].round(14), kind="stable")]
        self._basis, self._candidates = basis, candidates[: min(_CANDIDATES * most, _MOST_CANDIDATES)]
        self._gram = projector.among(self._candidates, len(weights))
        order, gains = _pursue(self._gram, basis.amplitudes[:, self._candidates].T, most)
        self._order = order[:most]
        #: For 1, 2, … members: the weight that the states lack, summed over them.
        self.lacking = np.maximum(len(basis.amplitudes) - np.cumsum(gains[:most]), 0.0)

    def __len__(self) -> int:
        return len(self._order)

    def count_for(self, lacking: float) -> int:
        """The fewest members that lack no more than this, or one more than there are."""
        return int((self.lacking > lacking).sum()) + 1

    def fit(self, count: int) -> tuple[Array, Array]:
        """The first members (count, P), and their least-squares coefficients (count, states)."""
        chosen = self._order[:count]
        overlaps = self._basis.amplitudes[:, self._candidates[chosen]].T
        gram = self._gram[chosen][:, chosen].astype(np.result_type(self._gram.dtype, overlaps)).tocsc()
        return self._basis.components(self._candidates[chosen]), splu(gram).solve(overlaps.astype(gram.dtype))


def _pursue(gram: sparse.csr_array, overlaps: Array, most: int) -> tuple[Array, Array]:
    """A pivoted Cholesky decomposition of the `gram` matrix. Returns the pivots, and the weight that each adds."""
    groups = connected_components(abs(gram), directed=False)[1]
    norms, factor = gram.diagonal().real.copy(), sparse.csr_array((len(groups), 0))
    pivots, gains, ranks, rank = np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.full(groups.max() + 1, np.inf)
    while True:
        scores = (abs(overlaps) ** 2).sum(axis=1) * (norms > _NO_NORM) / np.maximum(norms, _NO_NORM)
        order = np.argsort(-scores.astype(np.float32), kind="stable")  # rounding must not decide among equals
        best = order[np.unique(groups[order], return_index=True)[1]]
        least = np.sort(ranks)[-most] if len(ranks) >= most else _NO_AMPLITUDE**2
        if not len(best := best[np.minimum(scores[best], rank[groups[best]]) > least]):
            order = np.argsort(-ranks, kind="stable")
            return pivots[order], gains[order]
        columns = (gram[:, best] - factor @ factor[best].conj().T) @ sparse.diags_array(norms[best] ** -0.5)
        overlaps = overlaps - columns @ (overlaps[best] / np.sqrt(norms[best])[:, None])
        norms = norms - (abs(columns) ** 2).sum(axis=1)
        # A member must not be ranked before one of its group that was chosen earlier.
        rank[groups[best]] = np.minimum(scores[best], rank[groups[best]])
        pivots, gains, ranks = np.r_[pivots, best], np.r_[gains, scores[best]], np.r_[ranks, rank[groups[best]]]
        factor = sparse.hstack([factor, columns], format="csr")
