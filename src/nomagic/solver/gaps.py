"""Differences between estimates, and their uncertainties.

Like states of one Hamiltonian are extrapolated with like errors, so most of an estimate's uncertainty is shared, and
cancels in a gap. The constants are those that `benchmarks/constants.py` fits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.extrapolation import VariancePoint, drift, extrapolate, likely_drop, rough_drop

# The share of an uncertainty that is the state's own is at least the first number. It is all, once the uncertainty is
# as large a part of the drop as the second: the series is then too irregular to err as another does.
_LEAST_OWN, _IRREGULAR = 0.4, 0.3
_LEAST_TO_FIT = 6  # components. The slope between smaller states is less sure than the usual one.
_OF_THE_DROP, _UNSEEN = 0.15, 0.01  # the uncertainty without a series: a share, and a part of the energy scale
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.5


class Estimate(NamedTuple):
    """Of one state's exact energy."""

    energy: float
    #: The part of its uncertainty that all states share, and the part that is its own.
    shared: float
    own: float

    @classmethod
    def of(cls, variational: float, energy: float, error: float) -> "Estimate":
        share = min(max(error / max(variational - energy, 1e-300) / _IRREGULAR, _LEAST_OWN), 1.0)
        return cls(energy, error * math.sqrt(1 - share**2), error * share)

    @property
    def error(self) -> float:
        return math.hypot(self.shared, self.own)

    def gap_error(self, other: "Estimate") -> float:
        return math.hypot(self.shared - other.shared, self.own, other.own)


def estimate(points: Sequence[VariancePoint], corrections: Sequence[float | None], ansatz: Assembly) -> Estimate:
    """For a series of any length. Where that shows no trend, the estimate is a rough one."""
    last, found = points[-1], extrapolate(points[-3:], corrections[-3:], ansatz)
    is_trusted = last.components >= _LEAST_TO_FIT or found.energy == last.energy
    if found.energy is not None and found.error is not None and is_trusted:
        return Estimate.of(last.energy, found.energy, found.error)
    drop, error = rough_drop(last.variance, corrections[-1], ansatz)
    if corrections[-1] is not None and ansatz.error_follows_correction:
        drop = likely_drop(last.variance, corrections[-1], ansatz)
        error = _OF_THE_DROP * drop + min(drop, _UNSEEN * ansatz.energy_scale)
    if len(points) > 1:
        error = max(error, drift(points, corrections, ansatz))
    return Estimate(last.energy - drop, 0.0, error)


def error_of_sum(weights: Array, estimates: Sequence[Estimate]) -> float:
    """The uncertainty of Σ weights[k] energy[k]."""
    _, shared, own = np.array(estimates).T
    return math.hypot(float(weights @ shared), float(np.linalg.norm(weights * own)))


def next_size(size: int, excess: float) -> int:
    """The uncertainty falls about as 1/N. Aiming a little past the target costs less than one more step."""
    return max(round(size * min(max(1.1 * excess, _LEAST_GROWTH), _MOST_GROWTH)), size + 1)


def growth_factors(estimates: Sequence[Estimate], target: float) -> list[float]:
    """By how much each state's uncertainty must fall for all gaps from the lowest to be as certain as the `target`.

    Of the two states of a gap that is not, the less certain limits it. The other does too, unless it is far better.
    """
    lowest = min(range(len(estimates)), key=lambda at: estimates[at].energy)
    factors = [1.0] * len(estimates)
    for at, state in enumerate(estimates):
        if at != lowest and (excess := state.gap_error(estimates[lowest]) / target) > 1:
            worst = max(state.error, estimates[lowest].error)
            for index in (at, lowest):
                factors[index] = max(factors[index], excess * estimates[index].error / worst)
    return factors
