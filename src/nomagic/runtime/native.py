"""Calls into the C++ kernels. Installing compiles them; a checkout whose sources have changed compiles them here."""

import ctypes
import logging
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.compiling import TARGETS, compile_library, library_name

_OUT_OF_MEMORY = -1
_FEW_ROWS, _SMALL_MATRIX = 32, 20_000
_NUMBERS = {np.dtype(kind) for kind in (np.float64, np.float32, np.int64)}


def best_target() -> str:
    """NumPy knows what the processor can do, under names that depend on its version."""
    listed = np.show_config(mode="dicts")["SIMD Extensions"]
    features = {*listed.get("baseline", ()), *listed.get("found", ())}
    if "avx512" in TARGETS and features & {"AVX512_SKX", "X86_V4"}:
        return "avx512"
    return "avx2" if "avx2" in TARGETS and ({"AVX2", "FMA3"} <= features or "X86_V3" in features) else "baseline"


@cache
def _library() -> ctypes.CDLL:
    target = best_target()
    name, cached = library_name(target), Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nomagic")
    path = Path(__file__).with_name(name)
    if not path.exists() and not (path := cached / name).exists():
        logging.getLogger("nomagic").warning("Compiling nomagic's kernels for this processor; later runs reuse them.")
        cached.mkdir(parents=True, exist_ok=True)
        compile_library(path, *TARGETS[target])
    return ctypes.CDLL(str(path))


#: The pairs that move through a kernel together, one in each lane of a vector.
LANES = TARGETS[best_target()][0] // 8


def call(name: str, *arguments: Any) -> None:
    """With the GIL released. An array is passed as its address, and None as a null one. Nothing checks the shapes."""
    if getattr(_library(), name)(*map(_converted, arguments)) == _OUT_OF_MEMORY:
        raise MemoryError(f"no room for the scratch of {name}")


def times_transposed(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix.T`. For a few rows, BLAS would spend most of its time packing the matrix."""
    if len(rows) > _FEW_ROWS or matrix.size < _SMALL_MATRIX:
        return rows @ matrix.T
    thin = np.zeros((rows.shape[1], -(-len(rows) // LANES) * LANES))
    thin[:, : len(rows)] = rows.T
    out = np.empty((len(matrix), thin.shape[1]))
    call("thin_product", *out.shape, len(thin), matrix, thin, out)
    return out.T[: len(rows)]


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous or argument.dtype not in _NUMBERS:
            raise TypeError("a kernel takes only contiguous arrays of real or whole numbers")
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None:
        return None
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)
