"""How often AFQMC's error bar covers the true mean of synthetic series, at the moments when a run would end.

One standard error should cover 68.3%. With 2,000 series of a kind, each figure is uncertain by one point.
"""

import numpy as np
from common import RESULTS, Records
from scipy.signal import lfilter

from nomagic.monte_carlo.result import Trace, estimate_of

SERIES, LENGTH = 2000, 20000
NOISES = {
    "normal": lambda rng, count: rng.standard_normal(count),
    "heavy": lambda rng, count: rng.standard_t(3, count) / np.sqrt(3),
    "skewed": lambda rng, count: (rng.lognormal(0, 1, count) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e),
}
# The variance of each AR(1) part by its memory, the noise, and the height and decay time of a transient.
KINDS = {
    "White": ({0.0: 1}, "normal", (0, 1)),
    "AR(1), 0.5": ({0.5: 1}, "normal", (0, 1)),
    "AR(1), 0.8": ({0.8: 1}, "normal", (0, 1)),
    "AR(1), 0.9": ({0.9: 1}, "normal", (0, 1)),
    "AR(1), 0.97": ({0.97: 1}, "normal", (0, 1)),
    "White, with a tenth of 0.9": ({0.0: 1, 0.9: 0.1}, "normal", (0, 1)),
    "0.5, with three tenths of 0.95": ({0.5: 1, 0.95: 0.3}, "normal", (0, 1)),
    "0.7, with as much of 0.98": ({0.7: 1, 0.98: 1}, "normal", (0, 1)),
    "White, with a tenth of 0.98": ({0.0: 1, 0.98: 0.1}, "normal", (0, 1)),
    "0.7, Student's t with 3 degrees": ({0.7: 1}, "heavy", (0, 1)),
    "0.7, log-normal": ({0.7: 1}, "skewed", (0, 1)),
    "0.7, a high and short transient": ({0.7: 1}, "normal", (30, 25)),
    "0.8, a low and long transient": ({0.8: 1}, "normal", (5, 60)),
}


def drawn(rng, parts, noise, transient):
    stationary = sum(
        lfilter([np.sqrt(variance * (1 - memory**2))], [1, -memory], NOISES[noise](rng, LENGTH + 500))[500:]
        for memory, variance in parts.items()
    )
    return stationary + transient[0] * np.exp(-np.arange(LENGTH) / transient[1])


def endings(series, target):
    """Whether the error covers the mean when it is first reliable, the length then, and whether it does at `target`."""
    first = None
    for length in np.geomspace(600, LENGTH, 180).astype(int):
        found = estimate_of(Trace(*[series[:length]] * 4))
        covers = abs(found.mean) <= found.error
        if found.reliable:
            first = first or (covers, length)
            if found.error <= target:
                break
    return *first, covers


if __name__ == "__main__":
    records = Records(RESULTS / "error_bars.jsonl")
    for seed, (name, (parts, *rest)) in enumerate(KINDS.items()):
        rng = np.random.default_rng(seed)
        summed = sum(variance * (1 + memory) / (1 - memory) for memory, variance in parts.items())
        target = np.sqrt(summed / (1000 + 50 * summed / sum(parts.values())))  # met soon after it is reliable
        first, lengths, last = np.array([endings(drawn(rng, parts, *rest), target) for _ in range(SERIES)]).T
        records.add(f"series: {name}", first=100 * first.mean(), length=np.median(lengths), last=100 * last.mean())
