"""Saving a job as it goes, at a small share of its time."""

import time
from collections.abc import Callable

from nomagic.diagnostics import warn
from nomagic.errors import SaveError
from nomagic.io.atomic import PathLike
from nomagic.io.hdf5 import write_file
from nomagic.results.storable import Storable

_LEAST_INTERVAL = 1.0  # seconds
_MOST_OVERHEAD = 0.04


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
            warn(f"cannot checkpoint to {self._path}: {error.strerror}")
        finished = time.perf_counter()
        self._due = finished + max(_LEAST_INTERVAL, (finished - started) / _MOST_OVERHEAD)

    def finish(self, result: Storable) -> None:
        try:
            write_file(self._path, result.to_group())
        except OSError as error:
            message = f"cannot write {self._path}: {error.strerror}; any earlier version of it is unchanged"
            raise SaveError(message, result) from error
