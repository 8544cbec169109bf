"""A coupling for each pair of three or more magnetic centres.

If H = E₀ + Σ 2 J_AB S_A·S_B, each level is that sum over its own correlations, and between two states of one spin
the sum vanishes. Both are linear in J. The levels alone are too few: a triangle has three, and four unknowns.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.spin_states.local import LocalSpins
from nomagic.spin_states.result import LadderResult
from nomagic.workflow.result import Result

#: From a ladder's state and a number of roots: that many states of its spin, and their levels above its own.
Roots = Callable[[Result, int], tuple[Result, Sequence[float]] | None]
_MAGNETIC = 0.5  # unpaired electrons, or <S_A²>
_MOST_ROOTS = 6
_UNDETERMINED = 1e-3  # relative: a singular value of the fit
_SAME_MOMENT = 0.3  # relative: a state whose <S_A²> differs by more is no state of these spins


def magnetic_centres(ladder: LadderResult) -> tuple[list[int], list[int]]:
    """The fragments that have a spin of their own, and twice that spin."""
    highest = ladder.states[-1].properties
    populations, squares = np.array(highest["spin_populations"]), np.diagonal(highest["local_spins"])
    twice = np.sqrt(1 + 4 * squares.clip(0)) - 1
    is_aligned = twice[squares > _MAGNETIC].round().sum() <= ladder.multiplicities[-1] - 1 + 1e-9
    centres = np.flatnonzero((populations if is_aligned else squares) > _MAGNETIC)
    return centres.tolist(), [max(round(twice[own]), 1) for own in centres]


def pair_couplings(ladder: LadderResult, local: LocalSpins, roots_of: Roots) -> dict[str, Any] | None:
    """None if the time ran out. The `couplings` are None if the states do not settle them."""
    centres, spins = magnetic_centres(ladder)
    matrix, pairs = np.zeros((len(local.fragments),) * 2), list(combinations(centres, 2))
    found: dict[str, Any] = {"centres": centres, "couplings": None, "residual": None, "states": len(ladder.states)}
    if len(centres) < 2 or ladder.coupling is None:
        return found
    if len(centres) == 2:
        matrix[tuple(centres)] = matrix[tuple(centres[::-1])] = ladder.coupling
        return found | {"couplings": matrix.tolist()}
    counts, index = [_multiplets(spins, own) for own in ladder.multiplicities], tuple(np.transpose(pairs))
    first = next((n for n in range(2, _MOST_ROOTS) if _equations(counts, n) >= 2 * (len(pairs) + 1)), _MOST_ROOTS)
    for roots in range(first, _MOST_ROOTS + 1):
        rows: list[tuple[float, Array, float]] = []
        for state, gap, count in zip(ladder.states, ladder.gaps, counts, strict=True):
            if (several := (state, [0.0]) if min(count, roots) < 2 else roots_of(state, min(count, roots))) is None:
                return None
            rows += _rows(local, several[0], gap + np.array(several[1]), centres)
        design = np.array([[constant, *2 * correlations[index]] for constant, correlations, _ in rows])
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


def _rows(local: LocalSpins, states: Result, levels: Array, centres: list[int]) -> list[tuple[float, Array, float]]:
    """The weight of E₀, the correlations, and the energy: of each state, and between each two."""
    own = [local.correlations(states, root) for root in range(len(levels))]
    moments = [matrix.diagonal()[centres] for matrix in own]
    kept = [root for root, moment in enumerate(moments) if abs(moment / moments[0] - 1).max() < _SAME_MOMENT]
    rows = [(1.0, own[root], float(levels[root])) for root in kept]
    for bra, ket in combinations(kept, 2):
        first, second = states.wavefunctions[bra], states.wavefunctions[ket]
        both = replace(first, coefficients=first.coefficients + second.coefficients)  # roots share their determinants
        rows.append((0.0, (local.correlations(replace(states, wavefunctions=(both,))) - own[bra] - own[ket]) / 2, 0.0))
    return rows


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
