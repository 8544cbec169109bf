"""What nomagic raises and warns with. Each warning is kept by the job that it arose in, and reaches its result."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class CollidingAtoms(InputError):
    """Two nuclei are in the same place. In a scan, only that point fails."""


class ImpossibleSpin(InputError):
    """The electrons cannot have this N_α − N_β."""


class NomagicWarning(UserWarning):
    """The result is valid, but something about it deserves a look."""


class SaveError(OSError):
    """The work is done and is in `result`, but its file could not be written."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the work. `result` holds the best so far, which has been saved if there is a file."""

    def __init__(self, result: Any, signal: int) -> None:
        super().__init__()
        self.result, self.signal = result, signal


def _issue(message: str) -> None:
    """As a Python warning, from the line of the user's program."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("nomagic", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, NomagicWarning, depth)


# Python's own filters are shared by all threads, and this is not.
_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=_issue)


def warn(message: str) -> None:
    """Say that the result is valid, but that something about it deserves a look."""
    _listener.get()(message)


@contextmanager
def collect_warnings(*, show: bool = False) -> Iterator[list[str]]:
    """The list gets each different warning of the block. They go no further, unless they are to `show`.

    One that Python's filters make an error is raised after the block, so that it does not cost a job its result.
    """
    messages: list[str] = []
    errors: list[NomagicWarning] = []
    outer = _listener.get()

    def keep(message: str) -> None:
        if message not in messages:
            messages.append(message)
            try:
                if show:
                    outer(message)
            except NomagicWarning as error:
                errors.append(error)

    token = _listener.set(keep)
    try:
        yield messages
    finally:
        _listener.reset(token)
    if errors:
        raise errors[0]
