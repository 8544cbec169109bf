"""Sharing a time limit between a state and its estimate. This alone lets a clock decide, and only under a limit."""

import time
from collections.abc import Callable

import numpy as np

from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.second_order import seconds_for_moments
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

# In evaluations of the state: the relaxation of the series' smaller states, and the exact energies and properties.
_AFTERWARDS = 30
_SURELY_ENOUGH = 2000  # evaluations. With time for so many, a correction need not be timed.
_SERIES = 1.5  # the cost of the whole series over that of its last point, with a margin
_TIMES_OF_PT2 = 10


class Budget:
    """Times the steps of a run, and ends its growth while there is still time for the correction."""

    def __init__(self, ansatz: Assembly, settings: Settings, seconds_left: Callable[[], float | None] | None) -> None:
        self._ansatz, self._settings = ansatz.unsteered or ansatz, settings
        self._seconds_left = seconds_left if settings.extrapolate or settings.pt2 else None
        #: Whether it has refused anything.
        self.ran_out = False
        self._last_step = 0, 0.0
        self._steps: dict[int, list[float]] = {}
        self._corrections: dict[int, float] = {}

    def note_step(self, size: int) -> None:
        """After each evaluation of a state of that size."""
        (before, then), now = self._last_step, time.perf_counter()
        if size == before and self._seconds_left:
            self._steps = {size: [*self._steps.get(size, [])[-6:], now - then]}
        self._last_step = size, now

    def allows(self, state: Subspace, size: int, steps: int) -> bool:
        """Whether the `state` may grow to a `size` and take so many `steps`, and still be corrected in time."""
        left = self._seconds_left and self._seconds_left()
        if left is None or not self._steps or not np.isfinite(state.value):
            return True
        ((timed, seconds),) = self._steps.items()
        step = float(np.median(seconds)) * (size / timed) ** 2
        if left < _SURELY_ENOUGH * step and left < (steps + _AFTERWARDS) * step + self._correction(state, size):
            self.ran_out = True
            return False
        return True

    def _correction(self, state: Subspace, size: int) -> float:
        settings = self._settings
        if len(state) not in self._corrections:
            self._corrections[len(state)] = seconds_for_moments(self._ansatz, state)
        times_of_a_point = 2 if self._ansatz.single_precision else 4
        times = times_of_a_point * _SERIES * settings.extrapolate + _TIMES_OF_PT2 * settings.pt2
        return settings.roots * times * self._corrections[len(state)] * (size / len(state)) ** 2
