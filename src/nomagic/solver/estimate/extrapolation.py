"""An estimate of the exact energy: a line through the energies of several sizes, against a measure of their error.

The error of E is very nearly proportional to the second-order correction E₂, so the line is followed to E₂ = 0. Where
there is no mean-field operator, the variance takes its place, and serves much less well. `benchmarks/constants.py`
refits the factors here on one set of molecules, and docs/results.md has the test on another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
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
# Magnetic orbitals put a state far above the lowest level of F, so that E₂ lacks about this multiple of the relative
# shift, up to a limit. What that adds to the drop is uncertain by the last share.
_OF_SHIFT, _MOST_LACKING, _ERROR_OF_SHIFT = 1.15, 0.75, 0.2
# A dimer's coupling converges early, and its series then has the usual slope. So that shift counts only as the
# plain slope rises through this range.
_STEEP = 1.5, 1.8
# In a large space the errors are of many kinds, and those that are left need not have the slope of those that went.
# That uncertainty sets in between these counts of fermions, the range of the molecules that fixed the terms above.
_OF_A_LARGE_SPACE, _FERMIONS_OF_A_LARGE_SPACE = 0.11, (8, 14)
# Growth removes the low-lying errors first, so a curve flattens towards zero variance. This share of the least secant
# is followed, and that is uncertain by the second share.
_FLATTENING, _SCATTER = 0.85, 0.35
# With no series: the uncertainty's share of the drop, and what E₂ may have missed, in units of the energy scale.
_GUESS_SHARE, _GUESS_UNSEEN = 0.2, 0.03
# Of the drop that a higher root's slope gives beyond the lowest root's: the share that is real, and its uncertainty.
_REAL_SURPLUS, _ERROR_OF_SURPLUS = 0.2, 0.35


class VariancePoint(NamedTuple):
    components: int
    energy: float
    variance: float


class Drop(NamedTuple):
    """How far the estimate lies below the last variational energy, and the uncertainty of that."""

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
    relative_shift: float | None = None,
) -> Extrapolation:
    """Follow E = E_exact + slope · (−E₂) to E₂ = 0. `points` ascend in size and end with the final state.

    `mixing`, from 0 to 1, says how far that is a mixture of nearly degenerate states, whose parting E₂ cannot foresee.
    `relative_shift` is given for a large space alone. It is the final state's, as `SecondOrder` has it.
    """
    known, scale = tuple(value for value in corrections if value is not None), ansatz.energy_scale
    series = Extrapolation(tuple(points), None, None, known if len(known) == len(points) else ())
    _, energies, variances = np.array(points).T
    drop: Drop | None
    if variances[-1] < 1e-8 * scale**2:  # an eigenstate, to working precision
        drop = Drop(0.0, max(10 * float(variances[-1]) / scale, 1e-10 * scale))
    else:
        x = -np.array(known)
        drop = _fit_correction(x, energies, mixing, scale) if series.corrections else None
        if drop and relative_shift is not None:
            drop = _fit_large_space(x, energies, mixing, ansatz, relative_shift, drop.size / x[-1])
        if not ansatz.error_follows_correction:
            by_variance = _fit_variance(variances, energies)
            if not (drop and by_variance and abs(drop.size - by_variance.size) < by_variance.error):
                series, drop = replace(series, corrections=()), by_variance
    return series if drop is None else replace(series, energy=points[-1].energy - drop.size, error=drop.error)


def adjust_higher_root(root: Extrapolation, lowest: Extrapolation) -> Extrapolation:
    """For a higher root of shared components. Its smaller forms serve the lowest first, and so its series is too steep.

    It takes the slope of the `lowest`, and only a little of what its series gives beyond that.
    """
    if root.energy is None or lowest.energy is None or not root.corrections or not all(lowest.corrections[-1:] or [0]):
        return root
    x, usual = -root.corrections[-1], (lowest.energy - lowest.points[-1].energy) / lowest.corrections[-1]
    usual, share = max(usual, _USUAL_SLOPE), (lowest.error or 0.0) / -lowest.corrections[-1]
    if (surplus := root.points[-1].energy - usual * x - root.energy) <= 0:
        return root
    error = math.hypot(share * x, _FLOOR * x, _ERROR_OF_SURPLUS * surplus)
    return replace(root, energy=root.energy + (1 - _REAL_SURPLUS) * surplus, error=min(error, root.error or error))


def guess_drop(variance: float, correction: float | None, ansatz: Assembly) -> Drop:
    """From one energy to the exact one, with no series to go by."""
    scale = ansatz.energy_scale
    if correction is not None and ansatz.error_follows_correction:
        drop = -_USUAL_SLOPE * correction
        return Drop(drop, _GUESS_SHARE * drop + min(drop, _GUESS_UNSEEN * scale))
    drop = variance / (4 * scale)
    return Drop(drop, 0.5 * drop + 0.3 * math.sqrt(variance))


def drift(points: Sequence[VariancePoint], corrections: Sequence[float | None], ansatz: Assembly) -> float:
    """How far the likely exact energy moved between the last two sizes. Some level lies within the spread of H."""
    spread = math.sqrt(points[-1].variance)
    if len(points) < 2:
        return spread
    before, now = (points[k].energy - guess_drop(points[k].variance, corrections[k], ansatz).size for k in (-2, -1))
    return min(abs(before - now), spread)


def _fit_correction(x: Array, energies: Array, mixing: float, scale: float) -> Drop | None:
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
    return Drop(float(slope * x[-1]), float(error * x[-1]))


def _fit_large_space(
    x: Array, energies: Array, mixing: float, ansatz: Assembly, relative_shift: float, plain_slope: float
) -> Drop | None:
    relative_shift = float(np.interp(plain_slope, _STEEP, (0, relative_shift)))
    left = 1 - min(_OF_SHIFT * relative_shift, _MOST_LACKING)
    if (drop := _fit_correction(x / left, energies, mixing, ansatz.energy_scale)) is None:
        return None
    share = float(np.interp(ansatz.fermions, _FERMIONS_OF_A_LARGE_SPACE, (0, _OF_A_LARGE_SPACE)))
    errors = _ERROR_OF_SHIFT * (1 - left) * drop.size, share * x[-1] / left
    return Drop(drop.size, math.hypot(drop.error, *errors))


def _fit_variance(variances: Array, energies: Array) -> Drop | None:
    apart = variances[:-1] > 1.1 * variances[-1]
    slopes = (energies[:-1][apart] - energies[-1]) / (variances[:-1][apart] - variances[-1])
    if len(slopes) < 2 or slopes.min() <= 0:
        return None
    drop = _FLATTENING * float(slopes.min() * variances[-1])
    return Drop(drop, math.hypot(_SCATTER * drop, 0.25 * float(np.ptp(slopes) * variances[-1])))
