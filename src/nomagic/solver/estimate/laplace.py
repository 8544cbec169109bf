"""1/x as a short sum of exponentials, Σ weights[k] exp(−times[k] x)."""

import math
from functools import lru_cache

import numpy as np

from nomagic.aliases import Array

_MOST_TIMES = 24
_WIDEST_COARSE = 200
_STEPS = 40


def laplace_rule(low: float, high: float, tolerance: float) -> tuple[Array, Array]:
    """The fewest times whose relative error is within `tolerance` from `low` to `high`. The first time is 0.

    Below `low` the sum levels off, at a few times 1/low.
    """
    half_octaves = math.ceil(2 * math.log2(max(high / low, 4)))
    for count in range(2, _MOST_TIMES + 1):
        logarithms, weights, error = _unit_rule(half_octaves, count)
        if error < tolerance:
            break
    return np.r_[0.0, np.exp(logarithms)] / low, weights / low


def coarse_rule(low: float, high: float) -> tuple[Array, Array]:
    """Four times, good to a few per cent. It moves smoothly with its range, so like states get like errors."""
    logarithms, weights, _ = _unit_rule(2 * math.log2(min(max(high / low, 4), _WIDEST_COARSE)), 3)
    return np.r_[0.0, np.exp(logarithms)] / low, weights / low


@lru_cache(256)
def _unit_rule(half_octaves: float, count: int) -> tuple[Array, Array, float]:
    """The logarithms of `count` times after 0, all the weights, and the largest error, for x from 1 up."""
    # Points gather at the ends, as Chebyshev's do, so that least squares comes near the least largest error.
    x = 2 ** (half_octaves / 4 * (1 - np.cos(np.linspace(0, np.pi, 12 * count + 40))))
    if count == 2:
        logarithms = np.array([math.log(2 / x[-1]), 0.0])
    else:
        fewer = _unit_rule(half_octaves, count - 1)[0]
        logarithms = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, count - 1), fewer)
    weights, errors, design = _linear_fit(x, logarithms)
    damping = 1e-3
    for _ in range(_STEPS):  # Levenberg-Marquardt on the times, with the weights solved for at each step
        slopes = -x[:, None] * design[:, 1:] * (weights[1:] * np.exp(logarithms))
        span = np.linalg.qr(design)[0]
        left, values, right = np.linalg.svd(slopes - span @ (span.T @ slopes), full_matrices=False)
        step = -right.T @ (values / (values**2 + damping * errors @ errors) * (left.T @ errors))
        step *= min(1.0, 0.7 / (abs(step).max() + 1e-100))
        trial = _linear_fit(x, logarithms + step)
        ratio = trial[1] @ trial[1] / (errors @ errors)
        damping *= 0.3 if ratio < 1 else 10
        if ratio < 1:
            logarithms, (weights, errors, design) = logarithms + step, trial
        if 0.99 < ratio < 1:
            break
    return logarithms, weights, float(abs(errors).max())


def _linear_fit(x: Array, logarithms: Array) -> tuple[Array, Array, Array]:
    """The best weights for given times, the relative errors, and the design matrix."""
    design = x[:, None] * np.exp(-np.outer(x, np.r_[0.0, np.exp(logarithms)]))
    lengths = np.linalg.norm(design, axis=0) + 1e-100
    weights = np.linalg.lstsq(design / lengths, np.ones(len(x)))[0] / lengths
    return weights, design @ weights - 1, design
