"""An estimate of the exact energy: a line through energy against variance, followed to zero variance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.protocol import Ansatz

# Growth removes the low-lying errors first, so the curve flattens towards zero variance and even the least secant
# overshoots. Both factors were calibrated on small molecules with known FCI energies; docs/results.md has the check.
_FLATTENING = 0.85
_SCATTER = 0.35


class VariancePoint(NamedTuple):
    components: int
    energy: float
    variance: float


@dataclass(frozen=True)
class Extrapolation:
    """`energy` is an estimate, not a bound. It and `error` are None if the series shows no trend to follow."""

    points: tuple[VariancePoint, ...]
    energy: float | None
    error: float | None

    @property
    def variance(self) -> float:
        """<H²> − <H>² of the final state: exact."""
        return self.points[-1].variance


def variance_point(ansatz: Ansatz, components: Array, coefficients: Array, energy: float) -> VariancePoint:
    variance = np.vdot(coefficients, ansatz.squared(components, components, energy) @ coefficients).real
    return VariancePoint(len(components), energy, max(float(variance), 0.0))


def extrapolate(points: list[VariancePoint], energy_scale: float) -> Extrapolation:
    """`points` ascend in size and end with the final state."""
    _, energies, variances = np.array(points).T
    last = points[-1]
    if last.variance < 1e-8 * energy_scale**2:  # an eigenstate, to working precision
        return Extrapolation(tuple(points), last.energy, max(10 * last.variance / energy_scale, 1e-10 * energy_scale))
    apart = variances[:-1] > 1.1 * last.variance
    slopes = (energies[:-1][apart] - last.energy) / (variances[:-1][apart] - last.variance)
    if len(slopes) < 2 or slopes.min() <= 0:
        return Extrapolation(tuple(points), None, None)
    correction = _FLATTENING * float(slopes.min()) * last.variance
    error = math.hypot(_SCATTER * correction, 0.25 * float(np.ptp(slopes)) * last.variance)
    return Extrapolation(tuple(points), last.energy - correction, error)
