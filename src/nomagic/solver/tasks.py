"""Independent parts of one run, such as its starts and sectors, side by side."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from nomagic.runtime.executor import Executor
from nomagic.solver.assembly import Assembly
from nomagic.solver.run import Monitor, Stopped, StopReason

T = TypeVar("T")
# Floating-point operations of a pair. With less, small states are mostly Python, and threads only wait for each other.
_WORTH_THREADS = 1e6


def executor_for(ansatz: Assembly, tasks: int) -> Executor:
    return Executor(tasks if ansatz.pair_work > _WORTH_THREADS else 1)


def advance_each(
    step: Callable[[T], object], items: Sequence[T], ansatz: Assembly, monitor: Monitor
) -> tuple[list[T], StopReason | None]:
    """The items after a `step` has changed each, and why the run must end if one was cut short or left out.

    One that has been to another rank comes back as a copy, whose runs need their `monitor` again.
    """
    advanced, reasons = list(items), dict[int, StopReason | None]()

    def stop() -> object:
        """The first is always begun, so that there is something to hand back."""
        return any(reasons.values()) or (reasons and monitor.stop_reason and monitor.stop_reason())

    with executor_for(ansatz, len(items)) as executor:
        # The tasks take about equally long. So a few that are left over are better shared than waited for.
        over = len(items) % executor.count
        is_shared = executor.uses_ranks and 2 * over <= executor.count and ansatz.pair_work > _WORTH_THREADS
        for wave in np.split(np.arange(len(items)), [len(items) - over * is_shared]):
            for index, (item, reason) in executor.map((partial(_advance, step, items[at]) for at in wave), stop):
                advanced[wave[index]], reasons[wave[index]] = item, reason
    if len(reasons) == len(items) and not any(reasons.values()):
        return advanced, None
    # Another rank knows only that it was called off.
    own = monitor.stop_reason and monitor.stop_reason()
    return advanced, StopReason(own or next(filter(None, reasons.values()), StopReason.INTERRUPTED))


def _advance(step: Callable[[T], object], item: T) -> tuple[T, StopReason | None]:
    try:
        step(item)
    except Stopped as stop:
        return item, stop.reason
    return item, None
