"""Saving a result, and a run as it goes."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

from nomagic.diagnostics import warn
from nomagic.errors import SaveError
from nomagic.io.atomic import PathLike, check_writable
from nomagic.io.hdf5 import Group, write_file
from nomagic.records import JsonObject

_LEAST_INTERVAL = 1.0  # seconds
_MOST_OVERHEAD = 0.04


class Storable(ABC):
    """A result that has a file."""

    #: What the file says that it holds.
    content: ClassVar[str]
    seconds: float

    def summary(self) -> str:
        """The text that the command prints."""
        from nomagic.report.text.summary import summarise

        return summarise(self)

    @abstractmethod
    def to_dict(self) -> JsonObject: ...

    @abstractmethod
    def to_group(self) -> Group: ...

    @classmethod
    @abstractmethod
    def from_group(cls, group: Group) -> Self: ...

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the HDF5 file that `nomagic.load` reads."""
        check_writable(path, replace=force)
        write_file(path, self.to_group())


class Checkpoint:
    def __init__(self, path: PathLike | None) -> None:
        self._path = path
        self._pending: Callable[[], Group] | None = None
        self._due = 0.0
        self._warned = False

    def offer(self, contents: Callable[[], Group], *, now: bool = False) -> None:
        self._pending, self._due = contents, 0.0 if now else self._due
        self.write_if_due()

    def write_if_due(self) -> None:
        """A failure is only a warning: the work goes on, and the disk may have room again by the end."""
        started = time.perf_counter()
        if self._path is None or self._pending is None or started < self._due:
            return
        try:
            write_file(self._path, self._pending())
            self._pending = None
        except OSError as error:
            if not self._warned:
                warn(f"cannot checkpoint to {self._path}: {error.strerror}")
            self._warned = True
        finished = time.perf_counter()
        self._due = finished + max(_LEAST_INTERVAL, (finished - started) / _MOST_OVERHEAD)

    def finish(self, result: Storable) -> None:
        if self._path is not None:
            try:
                write_file(self._path, result.to_group())
            except OSError as error:
                message = f"cannot write {self._path}: {error.strerror}; any earlier version of it is unchanged"
                raise SaveError(message, result) from error
