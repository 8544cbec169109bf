"""Numba compilation with the project's options.

Public Numba is enough. Where its internals are as expected, `tuning` makes compiling and loading quicker.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk if any cache folder is writable."""
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from nomagic.runtime.tuning import tuned

        return tuned(numba.njit(**_OPTIONS)(function), function)
    with suppress(RuntimeError):
        return numba.njit(cache=True, **_OPTIONS)(function)
    return numba.njit(**_OPTIONS)(function)


#: For a function that takes compiled ones as arguments. Numba can cache it only as a part of each caller.
inlined: Callable[..., Any] = numba.njit(inline="always", **_OPTIONS)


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
