"""Numba compilation with the project's options."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys


class _Subroutine(CPUDispatcher):
    """Numba compiles a function again for each constant integer that it is called with, unless told not to."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _QuickCache(FunctionCache):
    """Numba imports its whole compiler before it reads the cache. Finished code needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # in case Numba's internals change
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk if any cache folder is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    dispatcher = numba.njit(**options)(function)
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher.__class__ = _Subroutine
        with suppress(RuntimeError):
            dispatcher._cache = _QuickCache(function)  # type: ignore[attr-defined]
    return dispatcher


class _AnnounceCompilation(event.Listener):
    """Says once why nothing seems to happen. Kernels that load from the cache raise no event."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and isinstance(started.data["dispatcher"], _Subroutine):
            self.announced = True
            logging.getLogger("nomagic").warning(
                "Compiling nomagic's kernels for this processor; later runs reuse them."
            )

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _AnnounceCompilation())
