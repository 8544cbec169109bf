"""An estimate of the exact energy: a line through the energies of several sizes, against a measure of their error.

The error of E is very nearly proportional to the second-order correction E₂, so the line is followed to E₂ = 0. Where
there is no mean-field operator, the variance stands in, and serves much less well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array

# Growth removes the low-lying errors first, so the curve flattens towards zero variance and even the least secant
# overshoots.
_FLATTENING = 0.85
_SCATTER = 0.35


class VariancePoint(NamedTuple):
    components: int
    energy: float
    variance: float


@dataclass(frozen=True)
class Extrapolation:
    """`energy` is an estimate, not a bound. It and `error` are None if the series cannot support one."""

    points: tuple[VariancePoint, ...]
    energy: float | None
    error: float | None
    #: E₂ at each point, to a few per cent. Empty if the line follows the variance.
    corrections: tuple[float, ...] = ()

    @property
    def variance(self) -> float:
        """<H²> − <H>² of the last point: exact."""
        return self.points[-1].variance

    @property
    def abscissae(self) -> tuple[float, ...]:
        """What the energies are drawn against: −E₂, or the variance."""
        return tuple(-value for value in self.corrections) or tuple(point.variance for point in self.points)


def extrapolate(
    points: Sequence[VariancePoint], corrections: Sequence[float | None], energy_scale: float
) -> Extrapolation:
    """`points` ascend in size and end with the final state."""
    known = tuple(value for value in corrections if value is not None)
    series = Extrapolation(tuple(points), None, None, known if len(known) == len(points) else ())
    last = points[-1]
    if last.variance < 1e-8 * energy_scale**2:  # an eigenstate, to working precision
        found = 0.0, max(10 * last.variance / energy_scale, 1e-10 * energy_scale)
    else:
        follow = _along_correction if series.corrections else _along_variance
        found = follow(np.array(series.abscissae), np.array([point.energy for point in points]))
    if found is None:
        return series
    return Extrapolation(series.points, last.energy - found[0], found[1], series.corrections)


def _along_correction(x: Array, energies: Array) -> tuple[float, float] | None:
    slope = (energies[-2] - energies[-1]) / (x[-2] - x[-1]) if len(x) > 1 else 1.2
    return slope * x[-1], 0.1 * x[-1]


def _along_variance(variances: Array, energies: Array) -> tuple[float, float] | None:
    apart = variances[:-1] > 1.1 * variances[-1]
    slopes = (energies[:-1][apart] - energies[-1]) / (variances[:-1][apart] - variances[-1])
    if len(slopes) < 2 or slopes.min() <= 0:
        return None
    drop = _FLATTENING * float(slopes.min() * variances[-1])
    return drop, math.hypot(_SCATTER * drop, 0.25 * float(np.ptp(slopes) * variances[-1]))
