"""Differences between estimates, and their uncertainties.

Like states of one Hamiltonian are extrapolated with like errors, so most of an estimate's uncertainty is shared, and
cancels in a gap. The constants are those that `benchmarks/constants.py` fits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import VariancePoint, drift, extrapolate, guess_drop

# A series is regular while its uncertainty is a small part of its drop. Then the independent error is the first number
# times the drop. From the second on, the series is too irregular to err as another does, and none of it is shared.
_INDEPENDENT_SHARE, _IRREGULAR = 0.033, 0.35
_NOISE_OF_A_SLOPE = 0.15  # within this of the usual slope, only half of a fitted one's difference from it is real
_LEAST_TO_FIT = 6  # components. The slope between smaller states is less sure than the usual one.
_OF_THE_DROP, _UNSEEN = 0.15, 0.01  # the uncertainty without a series: a share, and a part of the energy scale
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 2.5


class Estimate(NamedTuple):
    """Of one state's exact energy, with the uncertainty √((shared · drop)² + independent²)."""

    energy: float
    #: From the variational energy.
    drop: float
    #: The part of its uncertainty that like states share, as a share of their drops, and the rest, as an energy.
    shared: float
    independent: float

    @property
    def own(self) -> float:
        """A released name of `independent`."""
        return self.independent

    @classmethod
    def of(cls, variational: float, energy: float, error: float, least_independent: float = 0.0) -> "Estimate":
        """`least_independent` is a share of the `error`."""
        drop = max(variational - energy, 0.0)
        if error >= _IRREGULAR * drop:
            return cls(energy, drop, 0.0, error)
        share = max((error / drop / _IRREGULAR) ** 2, least_independent)
        independent = min(max(_INDEPENDENT_SHARE * drop, error * share), error)
        return cls(energy, drop, math.sqrt(error**2 - independent**2) / drop, independent)

    @property
    def error(self) -> float:
        return math.hypot(self.shared * self.drop, self.independent)

    def gap_error(self, other: "Estimate") -> float:
        return error_of_sum(np.array([1, -1]), [self, other])


def estimate(points: Sequence[VariancePoint], corrections: Sequence[float | None], ansatz: Assembly) -> Estimate:
    """For a series of any length. Where that shows no trend, the estimate is only a guess."""
    last, fit = points[-1], extrapolate(points[-3:], corrections[-3:], ansatz)
    drop, error = guess_drop(last.variance, corrections[-1], ansatz)
    has_usual_slope = corrections[-1] is not None and ansatz.error_follows_correction
    is_trusted = last.components >= _LEAST_TO_FIT or fit.energy == last.energy
    if fit.energy is not None and fit.error is not None and is_trusted:
        surplus = (last.energy - fit.energy - drop) * (has_usual_slope and fit.energy < last.energy)
        noise = surplus / 2 * math.exp(-((surplus / _NOISE_OF_A_SLOPE / (corrections[-1] or 1.0)) ** 2))
        return Estimate.of(last.energy, fit.energy + noise, fit.error)
    if has_usual_slope:
        error = _OF_THE_DROP * drop + min(drop, _UNSEEN * ansatz.energy_scale)
    if len(points) > 1:
        error = max(error, drift(points, corrections, ansatz))
    return Estimate(last.energy - drop, drop, 0.0, error)


def error_of_sum(weights: Array, estimates: Sequence[Estimate]) -> float:
    """The uncertainty of Σ weights[k] energy[k]."""
    _, drops, shared, independent = np.array(estimates).T
    common = shared[weights != 0].max(initial=0) * weights @ (drops * (shared > 0))
    return math.hypot(float(common), math.hypot(*weights * independent))


def next_size(size: int, factor: float) -> int:
    """For an uncertainty, which goes as 1/N, to fall by `factor`. Aiming past it costs less than another step."""
    return max(round(size * min(max(1.1 * factor, _LEAST_GROWTH), _MOST_GROWTH)), size + 1)


def growth_factors(estimates: Sequence[Estimate], target: float) -> list[float]:
    """By how much each state's uncertainty must fall for all gaps from the lowest to be as certain as the `target`.

    Of the two states of a gap that is not, the less certain limits it. The other does too, unless it is far better.
    """
    lowest = min(range(len(estimates)), key=lambda at: estimates[at].energy)
    factors = [1.0] * len(estimates)
    for at, state in enumerate(estimates):
        if at != lowest and (factor := state.gap_error(estimates[lowest]) / target) > 1:
            worst = max(state.error, estimates[lowest].error)
            for index in (at, lowest):
                factors[index] = max(factors[index], factor * estimates[index].error / worst)
    return factors
