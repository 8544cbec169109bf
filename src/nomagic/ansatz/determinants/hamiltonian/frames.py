"""The Hamiltonian as seen from one determinant: all that its matrix elements with any other determinant need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.native import LANES, call, empty_aligned


class Frames(NamedTuple):
    """Frames of B determinants. X counts single excitations (i, a), those of alpha spin first."""

    basis: Array  # (B, 2, M, M): for each spin, the occupied orbitals as rows, then the virtual ones
    energy: Array  # (B,)
    fock: Array  # (B, X): f[ia]
    coupling: Array  # (B, X, X): W[ia, jb] = <ab||ij>, in double or single precision


#: Fills the frames of the orthonormal determinants (B, electrons, M) for one operator.
FrameBuilder = Callable[[Array, Frames], None]


class Panels(NamedTuple):
    """Two-electron integrals in the order in which `build_frames` streams them."""

    values: Array  # (T, blocks, r, p, lanes): (pq|rs), with the pairs q ≥ s spread over blocks and lanes
    electrons: Array  # (T, 4): tensor T acts between electrons [0]:[1] (in pq) and [2]:[3] (in rs)


def pack_panels(tensors: list[tuple[Array, range, range]], dtype: np.dtype) -> Panels:
    """Reorder tensors (pq|rs), each given with the electrons that it acts between."""
    size, width = len(tensors[0][0]), 16 * LANES // dtype.itemsize  # two vectors
    q, s = np.tril_indices(size)
    values = empty_aligned(len(tensors), -(-len(q) // width), size, size, width, dtype=dtype.type)
    for target, (tensor, _, _) in zip(values, tensors, strict=True):
        for block, panel in enumerate(target):
            chosen = np.minimum(np.arange(block * width, (block + 1) * width), len(q) - 1)
            panel[...] = tensor[:, q[chosen], :, s[chosen]].T
    electrons = [(left.start, left.stop, right.start, right.stop) for _, left, right in tensors]
    return Panels(values, np.array(electrons, dtype=np.int64))


def build_frames(orbitals: Array, alpha: int, one_body: Array, panels: Panels, frames: Frames) -> None:
    """Fill `frames` for `orbitals` (B, electrons, M), whose first `alpha` rows have alpha spin.

    `one_body` is (2, M, M), or (B, 2, M, M). Panels of single precision give only W, and nothing to E or f.
    """
    (count, electrons, size), values = orbitals.shape, panels.values
    fill_bases(orbitals, alpha, frames)
    operators = np.ascontiguousarray(one_body).reshape(-1, 2, size, size)
    two_body = values.itemsize, *values.shape[:2], values.shape[-1], *panels
    call("build_frames", count, size, alpha, electrons - alpha, len(operators), operators, *two_body, *frames)


def fill_bases(orbitals: Array, alpha: int, frames: Frames) -> None:
    """Fill `frames.basis` alone."""
    count, electrons, size = orbitals.shape
    call("fill_bases", count, size, alpha, electrons - alpha, np.ascontiguousarray(orbitals), frames.basis)


def antisymmetrize(coupling: Array, size: int, electrons: tuple[int, int]) -> None:
    """From (ia|jb) to W: take the exchange from the blocks of equal spins."""
    start = 0
    for count in electrons:
        virtuals = size - count
        for i in range(count):
            strip = coupling[start + i * virtuals : start + (i + 1) * virtuals, start : start + count * virtuals]
            strip -= strip.reshape(virtuals, count, virtuals).T.reshape(strip.shape)
        start += count * virtuals
