"""All that the project takes from Numba's private classes. `jit` works without it."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.codegen import Codegen
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys


@cache
def kernels_digest(package: Path = Path(__file__).parents[1]) -> str:
    """Of every file with compiled code. A kernel holds copies of those that it calls, in whatever file they are."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(
        b"".join(text for text in sources if b"\n@compiled" in text or b"\n@intrinsic" in text)
    ).hexdigest()


class _Subroutine(CPUDispatcher):
    """Numba compiles a function again for each constant integer that it is called with, unless told not to."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _QuickCache(FunctionCache):
    def _index_key(self, sig: object, codegen: Codegen) -> tuple[object, ...]:
        return *super()._index_key(sig, codegen), kernels_digest()

    def load_overload(self, sig: object, target_context: BaseContext) -> object:
        """Numba imports its whole compiler before it reads the cache. Finished code needs only the runtime."""
        with suppress(AttributeError, OSError):
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def tune(dispatcher: Callable[..., object]) -> Callable[..., object]:
    if isinstance(dispatcher, CPUDispatcher):  # it is not, if compiling has been switched off
        dispatcher.__class__ = _Subroutine
        with suppress(RuntimeError):
            dispatcher._cache = _QuickCache(dispatcher.py_func)  # type: ignore[attr-defined]
    return dispatcher
