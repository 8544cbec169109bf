"""Calls into the C++ kernels, and arrays as they take them. A checkout whose sources have changed is compiled here."""

import ctypes
import logging
import math
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError
from nomagic.runtime.compiling import TARGETS, compile_library, library_name
from nomagic.runtime.signatures import SIGNATURES, check, describe, parameters

_OUT_OF_MEMORY, _BAD_INDEX = -1, -2  # as in vectors.h
_FEW_ROWS, _SMALL_MATRIX = 32, 20_000
# A quicker way to the address of a writeable array than `ndarray.ctypes`.
_view_buffer: Callable[..., ctypes.Array[ctypes.c_char]] = (ctypes.c_char * 0).from_buffer
_CACHE_LINE = 64


def runnable_targets() -> list[str]:
    """The instruction sets that this processor has, the widest last. NumPy's names for them depend on its version."""
    listed = np.show_config(mode="dicts").get("SIMD Extensions") or {}
    features = {*(listed.get("baseline") or ()), *(listed.get("found") or ())}
    has_avx512 = bool(features & {"AVX512_SKX", "X86_V4"})
    has_avx2 = has_avx512 or {"AVX2", "FMA3"} <= features or "X86_V3" in features
    return [target for target in TARGETS if {"baseline": True, "avx2": has_avx2, "avx512": has_avx512}[target]]


def choose_target() -> str:
    """The instruction set that NOMAGIC_INSTRUCTIONS names, or else the widest."""
    runnable = runnable_targets()
    if (target := os.environ.get("NOMAGIC_INSTRUCTIONS") or runnable[-1]) not in runnable:
        raise InputError(f"NOMAGIC_INSTRUCTIONS is {target!r}, but this processor runs only {', '.join(runnable)}")
    return target


TARGET = choose_target()
#: The pairs that move through a kernel together, one in each lane of a vector.
LANES = TARGETS[TARGET][0] // 8


@cache
def _library() -> ctypes.CDLL:
    name, cached = library_name(TARGET), Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nomagic")
    path = Path(__file__).with_name(name)
    if not path.exists() and not (path := cached / name).exists():
        logging.getLogger("nomagic").warning("Compiling nomagic's kernels for this processor; later runs reuse them.")
        cached.mkdir(parents=True, exist_ok=True)
        compile_library(path, *TARGETS[TARGET])
    library = ctypes.CDLL(str(path))
    for kernel in SIGNATURES:
        function = getattr(library, kernel)
        function.restype = ctypes.c_int64
        function.argtypes = [
            ctypes.c_void_p if shape else ctypes.c_double if kind else ctypes.c_int64
            for _, kind, _, shape in parameters(kernel)
        ]
    return library


def call(kernel: str, *arguments: object) -> None:
    """Run a kernel with the GIL released. Arguments that do not match `SIGNATURES` raise TypeError or ValueError."""
    values = list(arguments)
    descriptions = [value if type(value) is int else describe(value) for value in values]
    for position, alignment, is_writeable in check(kernel, LANES, *descriptions):
        array = values[position]
        assert isinstance(array, np.ndarray)
        values[position] = address = ctypes.addressof(_view_buffer(array)) if is_writeable else array.ctypes.data
        if address % alignment:
            raise ValueError(f"{kernel}: {parameters(kernel)[position].name} must be aligned to {alignment} bytes")
    status = getattr(_library(), kernel)(*values)
    if status == _OUT_OF_MEMORY:
        raise MemoryError(f"no room for the scratch of {kernel}")
    if status == _BAD_INDEX:
        raise ValueError(f"{kernel}: an index is out of range")


def times_transposed(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix.T`. For a few rows, BLAS would spend most of its time packing the matrix."""
    if len(rows) > _FEW_ROWS or matrix.size < _SMALL_MATRIX:
        return rows @ matrix.T
    thin = np.zeros((rows.shape[1], -(-len(rows) // LANES) * LANES))
    thin[:, : len(rows)] = rows.T
    out = np.empty((len(matrix), thin.shape[1]))
    call("thin_product", *out.shape, len(thin), matrix, thin, out)
    return out.T[: len(rows)]


def empty_aligned(*shape: int, dtype: type = np.float64) -> Array:
    """An uninitialised array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return spare[start : start + size].view(dtype).reshape(shape)


def into_lanes(rows: Array, lanes: int) -> Array:
    """(K, ...) to (blocks, ..., lanes). The last row fills the spare lanes."""
    blocks = -(-len(rows) // lanes)
    padded = rows[np.minimum(np.arange(blocks * lanes), len(rows) - 1)].reshape(blocks, lanes, *rows.shape[1:])
    packed = empty_aligned(blocks, *rows.shape[1:], lanes)
    packed[...] = padded.transpose(0, *range(2, padded.ndim), 1)
    return packed


def from_lanes(packed: Array, count: int) -> Array:
    """(blocks, ..., lanes) to `count` flat rows."""
    return np.moveaxis(packed, -1, 1).reshape(len(packed) * packed.shape[-1], -1)[:count]
