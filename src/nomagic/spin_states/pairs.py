"""A coupling for each pair of three or more magnetic centres.

If H = E₀ + Σ 2 J_AB S_A·S_B, each level is that sum over its own correlations, and between two states of one spin
the sum vanishes. Both are linear in J. The levels alone are too few: a triangle has three, and four unknowns.

Electrons that hop shorten each <S_A²>. The correlations are scaled back to whole spins, so that J is that of a model
of such spins, as it is for two centres.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.results.state import Result
from nomagic.spin_states.local import LocalSpins
from nomagic.spin_states.result import LadderResult

#: From a ladder's state and a number of roots: that many states of its spin, and their levels above its own.
Roots = Callable[[Result, int], tuple[Result, Sequence[float]] | None]
#: One condition of the fit: the weight of E₀, the correlations between the centres, and the energy.
Row = tuple[float, Array, float]
_MAGNETIC = 0.5  # unpaired electrons, or <S_A²>
_MOST_OF_THE_SPIN, _NEARLY_WHOLE = 0.7, 0.35
_MOST_ROOTS = 6
_UNDETERMINED = 1e-3  # relative: a singular value of the fit
_SAME_MOMENT = 0.3  # relative: a state whose <S_A²> differs by more is no state of these spins


def magnetic_centres(ladder: LadderResult, is_aligned: bool) -> tuple[list[int], Array]:
    """The fragments that have a spin of their own, and twice that spin.

    If the highest state `is_aligned`, they share its spin, with what has spread to the ligands. Otherwise <S_A²> tells.
    """
    highest = ladder.states[-1].properties
    populations, squares = np.array(highest["spin_populations"]), np.diagonal(highest["local_spins"])
    centres = np.flatnonzero((populations if is_aligned else squares) > _MAGNETIC)
    twice = np.sqrt(1 + 4 * squares[centres]) - 1
    if is_aligned and populations[centres].sum() > _MOST_OF_THE_SPIN * (ladder.multiplicities[-1] - 1):
        twice = populations[centres] * (ladder.multiplicities[-1] - 1) / populations[centres].sum()
    return centres.tolist(), np.where(abs(twice - twice.round()) < _NEARLY_WHOLE, twice.round(), twice)


def pair_couplings(ladder: LadderResult, local: LocalSpins, roots_of: Roots, is_aligned: bool) -> dict[str, Any] | None:
    """None if the time ran out. The `couplings` are None if the states do not settle them."""
    centres, spins = magnetic_centres(ladder, is_aligned)
    matrix, pairs = np.zeros((len(local.fragments),) * 2), list(combinations(centres, 2))
    found: dict[str, Any] = {"centres": centres, "couplings": None, "residual": None, "states": len(ladder.states)}
    if len(centres) < 2 or ladder.coupling is None:
        return found
    if len(centres) == 2:
        matrix[tuple(centres)] = matrix[tuple(centres[::-1])] = ladder.coupling
        return found | {"couplings": matrix.tolist()}
    counts, index = (
        [_multiplets(np.ceil(spins).astype(int).tolist(), own) for own in ladder.multiplicities],
        tuple(np.transpose(pairs)),
    )
    first = next((n for n in range(2, _MOST_ROOTS) if _equations(counts, n) >= 2 * (len(pairs) + 1)), _MOST_ROOTS)
    for roots in range(first, _MOST_ROOTS + 1):
        rows: list[Row] = []
        for state, gap, count in zip(ladder.states, ladder.gaps, counts, strict=True):
            if (several := (state, [0.0]) if min(count, roots) < 2 else roots_of(state, min(count, roots))) is None:
                return None
            rows += _rows(local, several[0], gap + np.array(several[1]), centres, spins)
        design = np.array(
            [[constant, *2 * correlations[np.triu_indices(len(centres), 1)]] for constant, correlations, _ in rows]
        )
        levels = np.array([level for *_, level in rows])
        solution, _, rank, _ = np.linalg.lstsq(design, levels, rcond=_UNDETERMINED)
        found["states"] = int(design[:, 0].sum())
        if rank == len(pairs) + 1:
            matrix[index] = solution[1:]
            residual = float(np.sqrt(np.mean(np.square(design @ solution - levels)))) if len(rows) > rank else None
            return found | {"couplings": (matrix + matrix.T).tolist(), "residual": residual}
        if roots >= max(counts):
            break
    return found


def _rows(local: LocalSpins, states: Result, levels: Array, centres: list[int], twice: Array) -> list[Row]:
    """Of each state, and between each two."""
    among = np.ix_(centres, centres)
    own = [local.correlations(states, root)[among] for root in range(len(levels))]
    kept = [
        root for root, matrix in enumerate(own) if abs(matrix.diagonal() / own[0].diagonal() - 1).max() < _SAME_MOMENT
    ]
    between = np.zeros((len(centres), len(centres), len(kept), len(kept)))
    for at, root in enumerate(kept):
        between[:, :, at, at] = own[root]
    for (row, bra), (column, ket) in combinations(enumerate(kept), 2):
        first, second = states.wavefunctions[bra], states.wavefunctions[ket]
        both = replace(first, coefficients=first.coefficients + second.coefficients)  # roots share their determinants
        of_both = local.correlations(replace(states, wavefunctions=(both,)))[among]
        between[:, :, row, column] = between[:, :, column, row] = (of_both - own[bra] - own[ket]) / 2
    shares, directions = np.linalg.eigh(np.einsum("aakl->akl", between) / (twice * (twice + 2) / 4)[:, None, None])
    scales = (directions * shares[:, None] ** -0.25) @ directions.mT
    scaled = np.einsum("akl,blm,abmn,bno,aop->abkp", scales, scales, between, scales, scales, optimize=True)
    scaled = (scaled + scaled.swapaxes(0, 1)) / 2
    return [
        (float(row == column), scaled[:, :, row, column], float(levels[kept[row]]) * (row == column))
        for row, column in combinations_with_replacement(range(len(kept)), 2)
    ]


def _multiplets(spins: Sequence[int], multiplicity: int) -> int:
    """That the centres can couple to. `spins` are twice theirs."""
    members = np.ones(1, dtype=int)
    for spin in spins:
        members = np.convolve(members, np.ones(spin + 1, dtype=int))
    above = np.r_[members, 0, 0]
    place = min((sum(spins) + multiplicity) // 2, len(members))
    return int(above[place] - above[place + 1])


def _equations(counts: Sequence[int], roots: int) -> int:
    return sum(own * (own + 1) // 2 for own in (min(max(count, 1), roots) for count in counts))
