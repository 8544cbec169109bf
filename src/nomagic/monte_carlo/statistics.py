"""From a correlated series to a mean and its error bar."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from nomagic.aliases import Array

# benchmarks/error_bars.py measures the coverage that these give.
_FEWEST_SPANS = 30
_LAG_GROUPS = 50
#: A run ends when its error is low, and so prefers an error that is low by chance. With n independent values, the
#: variance is raised by this over n to make up for that.
_STOPPING_BIAS = 15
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
    """A reliable series leaves out `least_skipped` values or more, and keeps thirty spans.

    A span is the correlation length plus `least_skipped`, since a shorter series can hide a slow correlation.
    """
    settled = _end_of_drift(series)
    skipped = min(max(least_skipped, 2 * settled), len(series) // 2)
    kept = series[skipped:]
    if len(kept) < 4:
        return Estimate(float(kept.mean()), None, skipped, False)
    if np.ptp(series) < _ROUNDING * max(abs(kept[0]), 1):  # an exact trial
        return Estimate(float(kept.mean()), float(kept.std()), skipped, len(series) >= least_skipped)
    length = _correlation_length(kept)
    independent = len(kept) / length
    error = np.sqrt(kept.var() / independent * (1 + _STOPPING_BIAS / max(independent, _STOPPING_BIAS)))
    reliable = len(kept) >= _FEWEST_SPANS * (length + least_skipped) and 2 * settled <= len(series) // 2
    return Estimate(float(kept.mean()), float(error), skipped, reliable)


def _end_of_drift(series: Array) -> int:
    """The cut within the first half that leaves the least standard error (White, Simulation 69, 323)."""
    backwards, counts = series[::-1] - series[-1], np.arange(1, len(series) + 1)
    variances = np.cumsum(backwards**2) / counts - (np.cumsum(backwards) / counts) ** 2
    return int((variances / counts)[::-1][: len(series) // 2 + 1].argmin())


def _correlation_length(series: Array) -> float:
    """How many values count as one: the sum of the autocorrelation over all lags, of either sign.

    Lags are summed in groups while those fall and stay positive (Geyer, Statist. Sci. 7, 473). The groups widen with
    the series, which lifts a weak and slow tail out of the noise.
    """
    if not np.ptp(series):
        return len(series)
    padded, width = fft.next_fast_len(2 * len(series), real=True), max(2, len(series) // _LAG_GROUPS)
    covariances = fft.irfft(abs(fft.rfft(series - series.mean(), padded)) ** 2, padded)[: len(series)]
    groups = np.add.reduceat(covariances / covariances[0], np.arange(0, len(series), width))
    # A walk has no anticorrelation, so a much lower sum is noise.
    return max(2 * float(np.minimum.accumulate(groups).clip(0).sum()) - 1, 0.5)
