"""What every long job has around its physics: a clock, a time limit, signals, checkpoints and progress."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Generic, TypeVar

from nomagic.errors import Interrupted
from nomagic.io.atomic import PathLike
from nomagic.results.storable import Checkpoint, Storable

R = TypeVar("R", bound=Storable)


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

    @contextmanager
    def catching_signals(self) -> Iterator[bool]:
        """Note a signal instead of dying of it. Ctrl-C again, over a second later, acts at once.

        The block is told whether it catches any: within another such block it does not.
        """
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
            yield bool(ours)
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


class Session(Generic[R]):
    """`saved` is the content of `out`, if that is being resumed. Within a larger job, `name` is that one's file."""

    def __init__(
        self,
        stopper: Stopper,
        progress: Callable[..., None] | None = None,
        out: PathLike | None = None,
        saved: R | None = None,
        name: PathLike | None = None,
    ) -> None:
        self.name = name or out or ""
        self.stopper, self.progress, self.out, self.saved = stopper, progress, out, saved
        self.checkpoint = Checkpoint(out)
        #: The last whole result.
        self.result = saved
        #: What a job has saved of its orbitals, if it got no further.
        self.saved_orbitals: Any = None
        self._started, self._earlier = time.perf_counter(), saved.seconds if saved else 0.0

    @property
    def seconds(self) -> float:
        """Of the work, over all resumed parts."""
        return self._earlier + time.perf_counter() - self._started

    def part(self, name: str | None) -> "Session[Any]":
        """For a run within this one, with no file. Its progress is shown under that `name`, if there is one."""

        def report(now: Any) -> None:
            assert self.progress is not None
            self.progress(replace(now, stage=f"{now.stage} ({name})", seconds=self.seconds))

        return Session(self.stopper, report if name and self.progress else None)

    @contextmanager
    def working(self, earlier: float = 0.0) -> Iterator[bool]:
        """Count the block's time, with that of `earlier` work, and only note any signal. See `catching_signals`."""
        self._started, self._earlier = time.perf_counter(), self._earlier + earlier
        try:
            with self.stopper.catching_signals() as catches:
                yield catches
        finally:
            self._earlier, self._started = self.seconds, time.perf_counter()

    def run(self, work: Callable[[], R]) -> R:
        """Start the clock, do the work and save its result. A signal ends it early, and is raised after the saving."""
        with self.working() as catches:
            self.result = work()
            self.checkpoint.finish(self.result)
        if catches and self.stopper.signal is not None:
            raise Interrupted(self.result, self.stopper.signal)
        return self.result
