"""Error bars, on series whose mean is known to be zero."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nomagic.monte_carlo.statistics import estimate


def correlated(noise, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=-1)


SHAPE = 200, 6000
# Series, and a target that their error meets soon after it counts as reliable.
KINDS = {
    "white": (lambda rng: rng.normal(size=SHAPE), 0.032),
    "short memory": (lambda rng: correlated(rng.normal(size=SHAPE), 0.6), 0.06),
    "long memory": (lambda rng: correlated(rng.normal(size=SHAPE), 0.9), 0.1),
    "two time scales": (lambda rng: rng.normal(size=SHAPE) + 0.4 * correlated(rng.normal(size=SHAPE), 0.9), 0.06),
    "heavy tails": (lambda rng: correlated(rng.standard_t(3, SHAPE), 0.7), 0.115),
    "transient": (lambda rng: correlated(rng.normal(size=SHAPE), 0.7) + 30 * np.exp(-np.arange(6000) / 25), 0.067),
}


def covered_at_the_endings(series, target):
    growing = (estimate(series[: int(length)], 20) for length in np.geomspace(600, len(series), 40))
    reliable = (found for found in growing if found.reliable)
    first = next(reliable)
    last = first if first.error <= target else next(found for found in reliable if found.error <= target)
    return [abs(found.mean) <= found.error for found in (first, last)]


def test_the_error_covers_the_mean_when_it_is_first_reliable_and_when_it_meets_a_target():
    rng = np.random.default_rng(0)
    coverage = np.array(
        [np.mean([covered_at_the_endings(row, target) for row in draw(rng)], axis=0) for draw, target in KINDS.values()]
    )
    assert coverage.mean(axis=0) == pytest.approx(0.68, abs=0.03)
    assert coverage == pytest.approx(0.68, abs=0.1)  # three standard deviations of 200 series


@pytest.mark.parametrize("memory", [0.0, 0.7, 0.9])
def test_error_bars_match_the_scatter_of_correlated_series_with_a_transient(memory):
    rng, transient = np.random.default_rng(0), 30 * np.exp(-np.arange(2000) / 25)
    found = [estimate(lfilter([1], [1, -memory], rng.normal(size=2000)) + transient, 20) for _ in range(100)]
    means, errors = np.array([result[:2] for result in found]).T
    assert np.sqrt(np.mean(means**2)) == pytest.approx(errors.mean(), rel=0.25)
    assert sum(result.reliable for result in found) > 75


def test_a_drifting_series_is_not_trusted():
    noise = np.random.default_rng(0).normal(size=1000)
    assert not estimate(noise + np.linspace(20, 0, 1000), 20).reliable


@pytest.mark.parametrize("series", [[1.0, -1.0] * 2, [1.0, -1.0] * 50, [5.0] + [1.0] * 99, range(7)])
def test_degenerate_series_have_a_finite_error_that_is_not_trusted(series):
    found = estimate(np.array(series, dtype=float), 20)
    assert not found.reliable
    assert found.error is None or 0 <= found.error < 5
