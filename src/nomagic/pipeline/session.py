"""What every job has around its physics: a clock, a time limit, signals, progress, checkpoints and a log."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TypeVar

from nomagic.errors import SaveError, warn
from nomagic.io.atomic import PathLike
from nomagic.io.hdf5 import write_file
from nomagic.results.storable import Log, Storable
from nomagic.runtime.executor import is_cancelled
from nomagic.solver.budget import stopping_by
from nomagic.solver.run import Monitor, Progress, StopReason

_LEAST_INTERVAL = 1.0  # seconds
_MOST_OVERHEAD = 0.04
_CANNOT_WRITE = "cannot checkpoint"
R = TypeVar("R", bound=Storable)


class Checkpoint:
    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._pending: Callable[[], Storable] | None = None
        self._due = 0.0

    def offer(self, build: Callable[[], Storable], *, now: bool = False) -> None:
        self._pending, self._due = build, 0.0 if now else self._due
        self.write_if_due()

    def write_if_due(self) -> None:
        """A failure is only a warning: the work goes on, and the disk may have room again by the end."""
        started = time.perf_counter()
        if self._pending is None or started < self._due:
            return
        try:
            write_file(self._path, self._pending().to_group())
            self._pending = None
        except OSError as error:
            warn(f"{_CANNOT_WRITE} to {self._path}: {error.strerror}")
        finished = time.perf_counter()
        self._due = finished + max(_LEAST_INTERVAL, (finished - started) / _MOST_OVERHEAD)

    def finish(self, result: Storable) -> None:
        try:
            write_file(self._path, result.to_group())
        except OSError as error:
            message = f"cannot write {self._path}: {error.strerror}; any earlier version of it is unchanged"
            raise SaveError(message, result) from error


class Stopper:
    """Says when a job must end. A copy in another process keeps the same deadline."""

    def __init__(self, max_time: float | None = None) -> None:
        self._deadline = None if max_time is None else time.perf_counter() + max_time
        self.signal: int | None = None

    def __reduce__(self) -> tuple[Callable[..., "Stopper"], tuple[float | None]]:
        left = self.seconds_left()
        return _stopper_until, (None if left is None else time.time() + left,)

    def reason(self) -> StopReason | None:
        if self.signal is not None:
            return StopReason.INTERRUPTED if self.signal == signal.SIGINT else StopReason.TERMINATED
        if self._deadline is not None and time.perf_counter() > self._deadline:
            return StopReason.TIME_LIMIT
        return StopReason.INTERRUPTED if is_cancelled() else None

    def seconds_left(self) -> float | None:
        return None if self._deadline is None else max(self._deadline - time.perf_counter(), 1e-3)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Note a signal instead of dying of it. Ctrl-C again, over a second later, acts at once."""
        first_at = 0.0

        def note(number: int, _: object) -> None:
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


def _stopper_until(wall_time: float | None) -> Stopper:
    return Stopper(None if wall_time is None else wall_time - time.time())


class Session:
    """`warnings` is a list that fills as the job goes. The `log` and the `seconds` are those of any resumed work."""

    def __init__(
        self,
        stopper: Stopper,
        progress: Callable[..., None] | None = None,
        checkpoint: Checkpoint | None = None,
        warnings: Sequence[str] = (),
        log: Log | None = None,
        seconds: float = 0.0,
    ) -> None:
        self.stopper, self.progress, self.checkpoint = stopper, progress, checkpoint
        self._warnings, self._earlier_log, self._earlier_seconds = warnings, log or Log(), seconds
        self._stages_of_warnings: dict[str, str] = {}
        self._timings, self._stage = dict(self._earlier_log.timings), "read"
        self._started = self._timed_until = time.perf_counter()
        self._signals, self._reporting = ExitStack(), threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        """A copy in another process has the limit and the clock, and no one to report to."""
        return Session, (self.stopper, None, None, (), None, self.seconds)

    @property
    def seconds(self) -> float:
        """Since `start_work`, with those of the work that is resumed."""
        return self._earlier_seconds + time.perf_counter() - self._started

    def start_work(self) -> None:
        """From here on there is something to lose: a signal only ends the work early, and `seconds` counts."""
        self._started = time.perf_counter()
        self._signals.enter_context(self.stopper.catching_signals())
        self._signals.enter_context(stopping_by(self.stopper.reason))

    def close(self) -> None:
        self._signals.close()

    def begin(self, stage: str) -> None:
        """Time and warnings now count for this stage."""
        self.log()
        self._stage = stage

    def log(self) -> Log:
        """Of the job so far."""
        before, self._timed_until = self._timed_until, time.perf_counter()
        self._timings[self._stage] = self._timings.get(self._stage, 0.0) + self._timed_until - before
        for message in self._warnings:
            self._stages_of_warnings.setdefault(message, self._stage)
        return Log(dict(self._stages_of_warnings), dict(self._timings))

    def repeat_warnings(self) -> None:
        """The present stage takes its output from resumed work, so what it warned of then still holds."""
        for message, stage in self._earlier_log.warnings.items():
            if stage == self._stage and not message.startswith(_CANNOT_WRITE):
                warn(message)

    def stamp(self, result: R) -> R:
        """With the job's time and its log."""
        return result.with_log(self.log(), self.seconds)

    def offer(self, build: Callable[[], Storable], *, now: bool = False) -> None:
        """A checkpoint, which is built only if it is written: `now`, or when the next is due."""
        if self.checkpoint:
            with self._reporting:
                self.checkpoint.offer(lambda: self.stamp(build()), now=now)

    def report(self, stage: str, components: int, energy: float, milestone: bool = True) -> None:
        """From any thread."""
        with self._reporting:
            if self.checkpoint:
                self.checkpoint.write_if_due()
            if self.progress:
                self.progress(Progress(stage, components, energy, self.seconds, milestone))

    def monitor(self) -> Monitor:
        """The solver's view of the session."""
        return Monitor(
            lambda now: self.report(now.stage, now.components, now.energy, now.milestone),
            stop_reason=self.stopper.reason,
            seconds_left=self.stopper.seconds_left,
        )

    def part(self, name: str | None, seconds: float = 0.0) -> "Session":
        """For a run within this one, with a clock from `seconds` and no file. It shows progress if it has a `name`."""

        def report(now: Progress) -> None:
            assert self.progress is not None
            with self._reporting:
                self.progress(replace(now, stage=f"{now.stage} ({name})", seconds=self.seconds))

        return Session(self.stopper, report if name and self.progress else None, seconds=seconds)
