"""Sharing a time limit among the stages of a run. This alone lets a clock decide, and only under a limit."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from nomagic.solver.assembly import Assembly
from nomagic.solver.effort import RELAXATION_STEPS, is_vast, steps_to_settle
from nomagic.solver.estimate.second_order import seconds_for_moments
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

# In evaluations of the state: its exact energies and properties, and the relaxation of the series' smaller states.
_AFTERWARDS, _TO_RELAX_A_SERIES = 15, 15
_SURELY_ENOUGH = 2000  # evaluations. With time for so many, a correction need not be timed.
_LAST_POINT, _SMALLER_POINTS = 1.15, 0.35  # the cost of a series over that of its last point, with a margin
_TIMES_OF_PT2 = 10

_stop_reason: ContextVar[Callable[[], str | None]] = ContextVar("stop reason", default=lambda: None)


@contextmanager
def stopping_by(reason: Callable[[], str | None]) -> Iterator[None]:
    """For work within the block that has no `Monitor`, because a system does it once and keeps it."""
    token = _stop_reason.set(reason)
    try:
        yield
    finally:
        _stop_reason.reset(token)


def must_stop() -> bool:
    return bool(_stop_reason.get()())


class Allowance:
    """A `Monitor.stop_reason` that also comes when one more of the longest steps would overrun a share of the time."""

    def __init__(
        self, share: float, seconds_left: Callable[[], float | None], other: Callable[[], str | None] | None
    ) -> None:
        self._seconds_left, self._other = seconds_left, other
        self._left = seconds_left() or 0.0
        self._reserved, self._longest = (1 - share) * self._left, 0.0

    def __call__(self) -> str | None:
        before, self._left = self._left, self._seconds_left() or 0.0
        self._longest = max(self._longest, before - self._left)
        reason = self._other() if self._other else None
        return reason or ("time limit" if self._left - self._longest < self._reserved else None)


class Plan(NamedTuple):
    """What is to follow a state's growth within the time limit."""

    #: The sizes whose corrections are known.
    measured: Sequence[int] = ()
    #: False if the estimate of a smaller state is to stand, and the time to go to the energy alone.
    corrects: bool = True


class LastCorrection(NamedTuple):
    size: int
    seconds: float

    def is_worth_repeating(self, size: int, seconds_left: float | None) -> bool:
        """In a vast space, where an estimate narrows slowly: only if that leaves as much time again for growth."""
        return seconds_left is None or 2 * self.seconds * (size / self.size) ** 2 < seconds_left


class Budget:
    """Times the steps of a run, and ends its growth while there is still time for the correction."""

    def __init__(
        self,
        ansatz: Assembly,
        settings: Settings,
        seconds_left: Callable[[], float | None] | None,
        plan: Plan | None = None,
    ) -> None:
        self._ansatz, self._settings, self._plan = ansatz.unsteered or ansatz, settings, plan or Plan()
        self._seconds_left = seconds_left if settings.extrapolate or settings.pt2 else None
        #: Whether it has refused anything.
        self.ran_out = False
        self._last_step = 0, 0.0
        #: The latest times of a step, at the last two sizes.
        self._steps: dict[int, list[float]] = {}
        #: The size at which a correction was timed, and the seconds that it takes there.
        self._timed = 0, 0.0

    def note_step(self, size: int) -> None:
        """After each evaluation of a state of that size."""
        (before, then), now = self._last_step, time.perf_counter()
        if size == before and self._seconds_left:
            latest = [*self._steps.pop(size, [])[-6:], now - then]
            self._steps = dict([*self._steps.items()][-1:]) | {size: latest}
        self._last_step = size, now

    def largest_size(self, state: Subspace, wanted: int) -> int:
        """Up to the `wanted`, to which the `state` may grow and settle, and still be corrected in time."""
        steps = steps_to_settle(self._settings, self._ansatz) if self._plan.corrects else 2 * RELAXATION_STEPS
        size = next((size for size in range(wanted, len(state), -1) if self._fits(state, size, steps)), len(state))
        self.ran_out |= size == len(state)
        return size

    def allows_a_step(self, state: Subspace) -> bool:
        fits = self._fits(state, len(state), 1)
        self.ran_out |= not fits
        return fits

    def _fits(self, state: Subspace, size: int, steps: int) -> bool:
        left = self._seconds_left and self._seconds_left()
        if left is None or not self._steps or not np.isfinite(state.value):
            return True
        step, settings = self._step_seconds(size), self._settings
        if left > _SURELY_ENOUGH * step:
            return True
        if not self._plan.corrects:
            return left > (steps + _AFTERWARDS) * step
        lacks_series = not any(size <= 5 * known for known in self._plan.measured)
        times_of_a_point = 3 if is_vast(self._ansatz) else 2 if self._ansatz.single_precision else 4
        points = _LAST_POINT + _SMALLER_POINTS * lacks_series
        times = settings.roots * (times_of_a_point * points * settings.extrapolate + _TIMES_OF_PT2 * settings.pt2)
        steps += _AFTERWARDS + _TO_RELAX_A_SERIES * lacks_series
        return left > steps * step + times * self._moment_seconds(state, size)

    def _step_seconds(self, size: int) -> float:
        """Frames go as the size and pairs as its square, and the last two sizes tell which of them lead."""
        *earlier, (timed, seconds) = ((at, float(np.median(times))) for at, times in self._steps.items())
        exponent = 2.0
        if earlier and min(seconds, earlier[0][1]) > 0:
            exponent = math.log(seconds / earlier[0][1]) / math.log(timed / earlier[0][0])
        return seconds * (size / timed) ** min(max(exponent, 1.5), 2.0)

    def _moment_seconds(self, state: Subspace, size: int) -> float:
        if len(state) >= 4 * self._timed[0]:
            self._timed = len(state), seconds_for_moments(self._ansatz, state)
        timed, seconds = self._timed
        return seconds * size * (size + 1) / (timed * (timed + 1))
