"""Arrays as the kernels take them: aligned, and with several rows side by side in the lanes of a vector."""

import math

import numpy as np

from nomagic.arrays import Array

_CACHE_LINE = 64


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
