"""From a correlated series to a mean and its error bar."""

from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array

_FEWEST_BLOCKS = 10  # that are independent. With fewer, the error bar is itself uncertain by over a quarter.
_ROUNDING = 1e-9


class Estimate(NamedTuple):
    mean: float
    #: One standard error. None for a series that is too short to give any.
    error: float | None
    #: How many of the first values belong to the equilibration, and are left out.
    skipped: int
    #: Whether the series has settled, and is long enough for its error bar.
    reliable: bool


def estimate(series: Array, least_skipped: int) -> Estimate:
    """A reliable series leaves out `least_skipped` values or more, and is at least ten times as long as that."""
    settled = _end_of_drift(series)
    skipped = min(max(least_skipped, 2 * settled), len(series) // 2)
    kept = series[skipped:]
    if len(kept) < 4:
        return Estimate(float(kept.mean()), None, skipped, False)
    if np.ptp(series) < _ROUNDING * max(abs(kept[0]), 1):  # an exact trial
        return Estimate(float(kept.mean()), float(kept.std()), skipped, len(series) >= least_skipped)
    error, length = _reblocked(kept)
    reliable = len(kept) >= _FEWEST_BLOCKS * max(length, least_skipped) and 2 * settled <= len(series) // 2
    return Estimate(float(kept.mean()), error, skipped, reliable)


def _end_of_drift(series: Array) -> int:
    """The cut within the first half that leaves the least standard error (White, Simulation 69, 323)."""
    backwards, counts = series[::-1] - series[-1], np.arange(1, len(series) + 1)
    variances = np.cumsum(backwards**2) / counts - (np.cumsum(backwards) / counts) ** 2
    return int((variances / counts)[::-1][: len(series) // 2 + 1].argmin())


def _reblocked(series: Array) -> tuple[float, int]:
    """The error from all blocks of one length, and that length.

    It is the first at which the bias from correlation falls below the noise (Lee et al., PRE 83, 066706).
    """
    count, sums = len(series), np.r_[0.0, np.cumsum(series - series.mean())]
    plain, length = series.var(ddof=1) / count, 1
    while True:
        means = (sums[length:] - sums[:-length]) / length
        variance = (means**2).mean() * length / (count - length)
        if length**3 * plain**2 >= 2 * count * variance**2 or 4 * length >= count:
            return float(np.sqrt(variance)), length
        length += 1 + length // 4
