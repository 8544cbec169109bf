"""What nomagic raises and warns with."""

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
