"""How hard a run tries by default.

Every size gets the same steps: it grows quickly, overshoots and prunes a number of times that does not depend on the
size, and relaxes until that gains little beside what one more component would. So a run with fewer components is the
shorter one. Without a time limit nothing is timed, and a seed gives the same result on a slow machine and a fast one.

`benchmarks/constants.py` halves and doubles each constant, and weighs the error that this leaves against the time.
"""

import math

from nomagic.solver.assembly import Assembly
from nomagic.solver.settings import Settings

#: Evaluations in the relaxation after each change of size.
RELAXATION_STEPS = 8
# Evaluations after which a state is relaxed well enough to be a point of a series, and the same in a vast space.
_STEPS_TO_SETTLE, _STEPS_TO_SETTLE_IF_VAST = 40, 28
# Evaluations in a search for new components: beside a small state, and beside a large one.
_SHORTEST_PURSUIT, _LONGEST_PURSUIT = 8, 32
#: After pruning, relaxation goes on while those steps gain this share of what a component does.
WORTHWHILE_AFTER_PRUNING = 0.15
# Short components are cheap, and have little freedom to leave a local minimum. So the rounds are the first number over
# a component's length, within these limits.
_NUMBERS_IN_ALL_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 500, 2, 5
# Floating-point operations of a pair, with its images. Above this, rounds gain less than more components do.
_COSTLY_PAIR = 1.5e5
# A window of relaxation must gain this share of what a component does, or this share of the energy scale.
_OF_A_COMPONENT, _OF_THE_SCALE = 0.2, 2e-5
# The estimate makes up for most of what the long tail of a relaxation would gain, so the tolerance is this much looser.
_BEFORE_AN_ESTIMATE = 8
# In a large space, a window that gains less than this share of N times a component's gain is better spent on growth.
_OF_ALL_COMPONENTS = 0.05
# Without an estimate the size is what was asked for, and a window must gain this share of what a component does.
_VERY_COSTLY_PAIR, _OF_A_COSTLY_COMPONENT = 2.5e6, 0.5
# Floating-point operations of a pair. Above this, a run can afford only a few dozen components.
_VAST_PAIR = 2e7
_MOST_OF_ONE_PURSUIT = 6  # of its candidates that are worth adding


def is_vast(ansatz: Assembly) -> bool:
    return ansatz.single_precision is not None and ansatz.pair_work > _VAST_PAIR


def favours_growth(settings: Settings, ansatz: Assembly) -> bool:
    """Whether all that more relaxation could gain is small beside what further components do."""
    return is_vast(ansatz) and settings.extrapolate and settings.roots == 1 and settings.tolerance is None


def steps_to_settle(settings: Settings, ansatz: Assembly) -> int:
    return _STEPS_TO_SETTLE_IF_VAST if favours_growth(settings, ansatz) else _STEPS_TO_SETTLE


def added_at_once(settings: Settings, ansatz: Assembly, size: int) -> int:
    """Components. A pursuit costs more than a small state's relaxation, so in a vast space more of it is kept."""
    if favours_growth(settings, ansatz):
        return max(size // 4, min(size // 2, _MOST_OF_ONE_PURSUIT), min(size, 2))
    return max(1, size // 4)


def rounds(settings: Settings, ansatz: Assembly, length: int) -> int:
    """Of overshooting and pruning, for components of `length` numbers."""
    if settings.rounds is not None:
        return settings.rounds
    if settings.target_error or settings.pooled or settings.components == 1 or ansatz.pair_work > _COSTLY_PAIR:
        return 0
    if settings.extrapolate:
        return 1
    return min(max(_NUMBERS_IN_ALL_ROUNDS // length, _FEWEST_ROUNDS), _MOST_ROUNDS)


def pursuit_steps(settings: Settings, size: int) -> int:
    """Evaluations in a search for new components. Beside a large state they cost little, and find better minima."""
    if settings.allows_less_effort:
        return _SHORTEST_PURSUIT
    return min(max(size - 12, _SHORTEST_PURSUIT), _LONGEST_PURSUIT)


def overshoot(components: int) -> int:
    return components + 2 + components // 5


def tolerance(settings: Settings, ansatz: Assembly, shape: tuple[int, ...], marginal_gain: float) -> float:
    """The energy that a window of the final relaxation must gain, for components of that `shape` (N, P)."""
    (count, length), loosened = shape, _BEFORE_AN_ESTIMATE if settings.allows_less_effort else 1
    # Beside many rounds, a longer relaxation costs little.
    share = _OF_A_COMPONENT / max(rounds(settings, ansatz, length) - 1, 1)
    usual = loosened * min(share * marginal_gain, _OF_THE_SCALE * ansatz.energy_scale)
    if not math.isfinite(marginal_gain) or not ansatz.single_precision or settings.roots > 1:
        return usual
    if settings.extrapolate:
        return max(usual, _OF_ALL_COMPONENTS * count * marginal_gain)
    return max(usual, _OF_A_COSTLY_COMPONENT * marginal_gain * (ansatz.pair_work > _VERY_COSTLY_PAIR))
