"""An estimate of the exact energy: a line through energy against variance, followed to zero variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.protocol import Ansatz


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
    if len(points) < 3 or np.ptp(variances) == 0:
        return Extrapolation(tuple(points), None, None)
    slopes = (energies[:-1] - last.energy) / (variances[:-1] - last.variance)
    slope = float(np.median(slopes))
    if slope <= 0:
        return Extrapolation(tuple(points), None, None)
    return Extrapolation(tuple(points), last.energy - slope * last.variance, 0.5 * slope * last.variance)
