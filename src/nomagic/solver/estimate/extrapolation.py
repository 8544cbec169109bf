"""An estimate of the exact energy: a line through the energies of several sizes, against a measure of their error.

The error of E is very nearly proportional to the second-order correction E₂, so the line is followed to E₂ = 0. Where
there is no mean-field operator, the variance stands in, and serves much less well. `benchmarks/constants.py` refits the
factors here on one set of molecules, and docs/results.md has the test on another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly

# Once a state lacks only dynamic correlation, its error is about this multiple of −E₂.
_USUAL_SLOPE = 1.2
# The uncertainty of the slope is the root of the sum of the squares of these terms:
_FLOOR = 0.06  # always
_OF_STEP = 0.04  # times the logarithm of the last step in E₂, over which the line may have bent
_OF_DISTANCE = 0.85  # times the slope's distance from the usual
_OF_DRIFT = 0.3  # times its change along the series
_OF_MIXING = 5.0  # times the mixing of spins, from 0 to 1
_OF_SIZE = 0.8  # times −E₂ over the energy scale
# Magnetic orbitals put a state far above the lowest level of F, so that E₂ lacks about this multiple of the elevation,
# up to a limit. What that adds to the drop is uncertain by the last share.
_OF_ELEVATION, _MOST_ELEVATION, _DOUBT_OF_ELEVATION = 1.15, 0.75, 0.2
# A dimer's coupling converges early, and its series then has the usual slope. So the elevation counts only as the
# plain slope rises through this range.
_STEEP = 1.5, 1.8
# In a large space the errors are of many kinds, and those that are left need not have the slope of those that went.
# That doubt sets in between these counts of fermions, the range of the molecules that fixed the terms above.
_OF_A_LARGE_SPACE, _FERMIONS_OF_A_LARGE_SPACE = 0.11, (8, 14)
# Growth removes the low-lying errors first, so a curve flattens towards zero variance. This share of the least secant
# is followed, and that is uncertain by the second share.
_FLATTENING, _SCATTER = 0.85, 0.35
# With no series: the uncertainty's share of the drop, and what E₂ may have missed, in units of the energy scale.
_ROUGH_SHARE, _ROUGH_UNSEEN = 0.2, 0.03
# Of the drop that a higher root's slope gives beyond the lowest root's: the share that is real, and its uncertainty.
_REAL_EXCESS, _DOUBT_OF_EXCESS = 0.2, 0.35


class VariancePoint(NamedTuple):
    components: int
    energy: float
    variance: float


class _Drop(NamedTuple):
    """From the last energy to the estimate."""

    size: float
    error: float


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
        """<H²> − <H>² of the last point: exact, or in a large space good to a per cent."""
        return self.points[-1].variance

    @property
    def abscissae(self) -> tuple[float, ...]:
        """What the energies are drawn against: −E₂, or the variance."""
        return tuple(-value for value in self.corrections) or tuple(point.variance for point in self.points)


def extrapolate(
    points: Sequence[VariancePoint],
    corrections: Sequence[float | None],
    ansatz: Assembly,
    mixing: float = 0.0,
    level_shift: float | None = None,
) -> Extrapolation:
    """`points` ascend in size and end with the final state.

    `mixing`, from 0 to 1, says how far that is a mixture of nearly degenerate states, whose parting E₂ cannot foresee.
    `elevation` is given for a large space alone. It is the final state's, as `second_order.Measured` has it.
    """
    known, scale = tuple(value for value in corrections if value is not None), ansatz.energy_scale
    series = Extrapolation(tuple(points), None, None, known if len(known) == len(points) else ())
    _, energies, variances = np.array(points).T
    drop: _Drop | None
    if variances[-1] < 1e-8 * scale**2:  # an eigenstate, to working precision
        drop = _Drop(0.0, max(10 * float(variances[-1]) / scale, 1e-10 * scale))
    else:
        x = -np.array(known)
        drop = _along_correction(x, energies, mixing, scale) if series.corrections else None
        if drop and level_shift is not None:
            drop = _in_a_large_space(x, energies, mixing, ansatz, level_shift, drop.size / x[-1])
        if not ansatz.error_follows_correction:
            single_precision = _along_variance(variances, energies)
            if not (drop and single_precision and abs(drop.size - single_precision.size) < single_precision.error):
                series, drop = replace(series, corrections=()), single_precision
    return series if drop is None else replace(series, energy=points[-1].energy - drop.size, error=drop.error)


def beside_the_lowest(root: Extrapolation, lowest: Extrapolation) -> Extrapolation:
    """For a higher root of shared components. Its smaller forms serve the lowest first, and so its series is too steep.

    It takes the slope of the `lowest`, and only a little of what its own has beyond that.
    """
    if root.energy is None or lowest.energy is None or not root.corrections or not all(lowest.corrections[-1:] or [0]):
        return root
    x, usual = -root.corrections[-1], (lowest.energy - lowest.points[-1].energy) / lowest.corrections[-1]
    usual, share = max(usual, _USUAL_SLOPE), (lowest.error or 0.0) / -lowest.corrections[-1]
    if (excess := root.points[-1].energy - usual * x - root.energy) <= 0:
        return root
    error = math.hypot(share * x, _FLOOR * x, _DOUBT_OF_EXCESS * excess)
    return replace(root, energy=root.energy + (1 - _REAL_EXCESS) * excess, error=min(error, root.error or error))


def likely_drop(variance: float, correction: float | None, ansatz: Assembly) -> float:
    """From one energy to the exact one, with no series to go by."""
    if correction is not None and ansatz.error_follows_correction:
        return -_USUAL_SLOPE * correction
    return variance / (4 * ansatz.energy_scale)


def rough_drop(variance: float, correction: float | None, ansatz: Assembly) -> tuple[float, float]:
    """`likely_drop`, and its uncertainty."""
    drop, scale = likely_drop(variance, correction, ansatz), ansatz.energy_scale
    if correction is not None and ansatz.error_follows_correction:
        return drop, _ROUGH_SHARE * drop + min(drop, _ROUGH_UNSEEN * scale)
    return drop, 0.5 * drop + 0.3 * math.sqrt(variance)


def drift(points: Sequence[VariancePoint], corrections: Sequence[float | None], ansatz: Assembly) -> float:
    """How far the likely exact energy moved between the last two sizes. Some level lies within the spread of H."""
    spread = math.sqrt(points[-1].variance)
    if len(points) < 2:
        return spread
    before, now = (points[at].energy - likely_drop(points[at].variance, corrections[at], ansatz) for at in (-2, -1))
    return min(abs(before - now), spread)


def _along_correction(x: Array, energies: Array, mixing: float, scale: float) -> _Drop | None:
    """x is −E₂. The secant to the nearest point counts for most, unless that point is too near to give a slope."""
    if len(x) < 2 or not 0 < 1.5 * x[-1] < x[0]:
        return None
    nearest = max(np.flatnonzero(x > 1.1 * x[-1]))
    near, far = ((energies[at] - energies[-1]) / (x[at] - x[-1]) for at in (nearest, 0))
    step = x[nearest] / x[-1]
    slope = min(far + (near - far) / (1 + 0.6 / (step - 1) ** 2), max(near, _USUAL_SLOPE))
    if slope < _USUAL_SLOPE / 4:
        return None
    drift = near - far if nearest else 0.5
    shares = _OF_STEP * math.log(step), _OF_DISTANCE * (slope - _USUAL_SLOPE), _OF_DRIFT * drift, _OF_MIXING * mixing
    error = math.hypot(_FLOOR, *shares, _OF_SIZE * x[-1] / scale)
    # What makes a secant steep lies low, and growth removes it first. So less of it is left in the last point.
    slope -= max(slope - 1.25, 0.0) * (1 - (step * x[0] / x[-1]) ** -0.2)
    return _Drop(float(slope * x[-1]), float(error * x[-1]))


def _in_a_large_space(
    x: Array, energies: Array, mixing: float, ansatz: Assembly, level_shift: float, plain_slope: float
) -> _Drop | None:
    level_shift = float(np.interp(plain_slope, _STEEP, (0, level_shift)))
    left = 1 - min(_OF_ELEVATION * level_shift, _MOST_ELEVATION)
    if (drop := _along_correction(x / left, energies, mixing, ansatz.energy_scale)) is None:
        return None
    share = float(np.interp(ansatz.fermions, _FERMIONS_OF_A_LARGE_SPACE, (0, _OF_A_LARGE_SPACE)))
    doubts = _DOUBT_OF_ELEVATION * (1 - left) * drop.size, share * x[-1] / left
    return _Drop(drop.size, math.hypot(drop.error, *doubts))


def _along_variance(variances: Array, energies: Array) -> _Drop | None:
    apart = variances[:-1] > 1.1 * variances[-1]
    slopes = (energies[:-1][apart] - energies[-1]) / (variances[:-1][apart] - variances[-1])
    if len(slopes) < 2 or slopes.min() <= 0:
        return None
    drop = _FLATTENING * float(slopes.min() * variances[-1])
    return _Drop(drop, math.hypot(_SCATTER * drop, 0.25 * float(np.ptp(slopes) * variances[-1])))
