"""Saving a run as it goes, and reading it back."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from nomagic.errors import InputError, NomagicWarning, SaveError
from nomagic.io.atomic import PathLike, claimed
from nomagic.io.hdf5 import Group, reading, write_file

T = TypeVar("T")

_LEAST_INTERVAL = 1.0  # seconds
_MOST_OVERHEAD = 0.04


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
                warnings.warn(f"cannot checkpoint to {self._path}: {error.strerror}", NomagicWarning, 2)
            self._warned = True
        finished = time.perf_counter()
        self._due = finished + max(_LEAST_INTERVAL, (finished - started) / _MOST_OVERHEAD)

    def finish(self, result: Any) -> None:
        if self._path is not None:
            try:
                write_file(self._path, result.to_group())
            except OSError as error:
                message = f"cannot write {self._path}: {error.strerror}; any earlier version of it is unchanged"
                raise SaveError(message, result) from error


@contextmanager
def own_output(
    out: PathLike | None, content: str, convert: Callable[[Group], T], *, resume: bool, force: bool
) -> Iterator[T | None]:
    """Claim `out` for the block, and read it if it is to be resumed. With no file yet, a resume starts afresh."""
    if out is None and resume:
        raise InputError("resuming needs the file of the earlier run: give --out (out in Python)")
    with claimed(out, replace=force or resume):
        saved = None
        if out is not None and resume and os.path.exists(out):
            with reading(out) as root:
                if root.attributes["content"] != content:
                    raise InputError(f"cannot resume {out}: it holds a {root.attributes['content']}, not a {content}")
                saved = convert(root)
            del root
        yield saved
