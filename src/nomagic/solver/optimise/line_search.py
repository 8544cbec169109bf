"""A line search for the strong Wolfe conditions (Nocedal and Wright, algorithms 3.5 and 3.6).

SciPy's searches call the objective themselves. This one is handed each value, so that many can share a batch.
"""

import math
from typing import NamedTuple

SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
_MOST_TRIALS = 10


class _Trial(NamedTuple):
    step: float
    value: float
    slope: float


class WolfeSearch:
    """Evaluate at `step` and call `accepts`, until that is true or the search has `failed`."""

    def __init__(self, value: float, slope: float, longest: float) -> None:
        self._origin = self._low = _Trial(0.0, value, slope)
        self._high: _Trial | None = None
        self._longest = longest
        self._trials = 0
        self.step = min(1.0, longest)

    @property
    def failed(self) -> bool:
        return self._trials >= _MOST_TRIALS

    def accepts(self, value: float, slope: float) -> bool:
        """A step with sufficient decrease is also taken if it is the longest allowed, or the last to be tried."""
        origin, trial = self._origin, _Trial(self.step, value, slope)
        self._trials += 1
        if not value <= min(origin.value + SUFFICIENT_DECREASE * self.step * origin.slope, self._low.value):
            self._high = trial
        elif abs(slope) <= -CURVATURE * origin.slope or self.failed or (slope < 0 and self.step >= self._longest):
            return True
        else:
            if slope * ((self._high.step if self._high else math.inf) - self._low.step) >= 0:
                self._high = self._low
            self._low = trial
        self.step = min(4 * self.step, self._longest) if self._high is None else _interpolate(self._low, self._high)
        return False


def _interpolate(low: _Trial, high: _Trial) -> float:
    """The minimum of the cubic through two trials, kept away from both."""
    width = high.step - low.step
    bend = low.slope + high.slope - 3 * (high.value - low.value) / width
    square = bend * bend - low.slope * high.slope
    fraction = 0.3
    if 0 <= square < math.inf:
        root = math.copysign(math.sqrt(square), width)
        if denominator := high.slope - low.slope + 2 * root:
            fraction = 1 - (high.slope + root - bend) / denominator
    return low.step + width * min(max(fraction, 0.05), 0.9)
