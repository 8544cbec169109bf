"""Ending a run early and in good order: Ctrl-C, SIGTERM and the time limit."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nomagic.errors import Interrupted


class Stopper:
    def __init__(self, max_time: float | None) -> None:
        self._deadline = None if max_time is None else time.perf_counter() + max_time
        self.signal: int | None = None

    def reason(self) -> str | None:
        if self.signal is not None:
            return "interrupted" if self.signal == signal.SIGINT else "terminated"
        return "time limit" if self._deadline is not None and time.perf_counter() > self._deadline else None

    def seconds_left(self) -> float | None:
        return None if self._deadline is None else max(self._deadline - time.perf_counter(), 1e-3)

    def raise_if_signalled(self, result: Any) -> None:
        if self.signal is not None:
            raise Interrupted(result, self.signal)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Note a signal instead of dying of it. Ctrl-C again, over a second later, acts at once."""
        first_at = 0.0

        def note(number: int, _: Any) -> None:
            nonlocal first_at
            if self.signal is None:
                self.signal, first_at = number, time.perf_counter()
            elif number == signal.SIGINT and time.perf_counter() > first_at + 1:
                raise KeyboardInterrupt

        # A handler that the host program installed is left in place.
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        ours = [
            number for number in numbers if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
        ]
        previous = {number: signal.signal(number, note) for number in ours}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
