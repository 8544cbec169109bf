"""Numba compilation with the project's options.

Public Numba is enough. Where its internals are as expected, `tuning` makes compiling and loading quicker.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core import event

_njit = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


def compiled(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk if any cache folder is writable."""
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from nomagic.runtime.tuning import tune

        return tune(_njit(function))
    with suppress(RuntimeError):
        return _njit(function, cache=True)
    return _njit(function)


class _AnnounceCompilation(event.Listener):
    """Says once why nothing seems to happen. Kernels that load from the cache raise no event."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__.startswith("nomagic."):
            self.announced = True
            logging.getLogger("nomagic").warning(
                "Compiling nomagic's kernels for this processor; later runs reuse them."
            )

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _AnnounceCompilation())
