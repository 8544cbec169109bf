"""Whole matrices of overlaps and Hamiltonian elements: tiles of bras, shared out among threads."""

from dataclasses import dataclass

import numpy as np

from nomagic.ansatz.determinants.frames import FrameBuilder, Frames
from nomagic.ansatz.determinants.pairs import Blocks, evaluate_blocks, slope_count, sum_slopes
from nomagic.arrays import Array
from nomagic.runtime.lanes import LANES
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.small_matrices import empty_aligned, into_lanes
from nomagic.runtime.threads import share_out

_TILE_BYTES = 5e6  # a thread's frames stay in the cache


class Kernel:
    """An operator with one- and two-body terms, given by how it builds frames, and the sizes of the work."""

    def __init__(self, size: int, electrons: tuple[int, int], build: FrameBuilder) -> None:
        self.size, self.build = size, build
        self.alpha, self.beta = electrons
        self.electrons = self.alpha + self.beta
        self.singles = sum(count * (size - count) for count in electrons)
        self.slopes = slope_count(size, *electrons)
        self.frame_bytes = 8 * (self.singles**2 + 1)
        self.frame_work = self.electrons * size**3 * (size + 3 * self.electrons)
        self.pair_work = 2 * self.singles**2 + 6 * self.electrons * size**2

    def empty_frames(self, count: int) -> Frames:
        singles = self.singles
        basis = np.empty((count, 2, self.size, self.size))
        return Frames(basis, np.empty(count), np.empty((count, singles)), np.empty((count, singles, singles)))

    def orbitals(self, components: Array) -> Array:
        return np.ascontiguousarray(components, dtype=float).reshape(len(components), self.electrons, self.size)


@dataclass(frozen=True)
class DeterminantElements:
    overlap: Array
    hamiltonian: Array
    _kernel: Kernel
    _basis: Array
    _slopes: Array

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        kernel = self._kernel
        bras, kets = self.overlap.shape
        blocks = -(-kets // LANES)
        weights = np.zeros((2, bras, blocks * LANES))
        weights[0, :, :kets], weights[1, :, :kets] = of_hamiltonian, of_overlap
        total = np.zeros((blocks, kernel.electrons, kernel.size, LANES))

        def task(start: int, stop: int) -> None:
            scratch = empty_aligned(2 * kernel.size * LANES)
            sum_slopes(self._basis, kernel.alpha, self._slopes, weights, start, stop, total, scratch)

        share_out(task, blocks, 3 * bras * total.size * kernel.size)
        return total.transpose(0, 3, 1, 2).reshape(blocks * LANES, -1)[:kets]


@dataclass(frozen=True)
class RecomputedElements:
    """For sets too large to keep every pair's derivatives: the gradient works them out again, a tile at a time."""

    overlap: Array
    hamiltonian: Array
    _kernel: Kernel
    _bras: Array
    _kets: Array
    _tile: int

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        total = np.zeros(self._kets.shape)
        for start in range(0, len(self._bras), self._tile):
            rows = slice(start, start + self._tile)
            tile = DeterminantBras(self._kernel, self._bras[rows]).evaluate(self._kets, gradient=True)
            total += tile.gradient(of_hamiltonian[rows], of_overlap[rows])
        return total


class DeterminantBras:
    """Orthonormal determinants on the left of matrix elements. From the second use on, their frames are kept."""

    def __init__(self, kernel: Kernel, components: Array) -> None:
        self._kernel = kernel
        self._orbitals = kernel.orbitals(components)
        self._kept: Frames | None = None
        self._used = False

    def elements(self, kets: Array, *, gradient: bool = False) -> DeterminantElements | RecomputedElements:
        tile = max(1, int(spare_bytes() / 2 / (8 * self._kernel.slopes * (len(kets) + LANES))))
        if not gradient or tile >= len(self._orbitals):
            return self.evaluate(kets, gradient=gradient)
        plain = self.evaluate(kets, gradient=False)
        return RecomputedElements(plain.overlap, plain.hamiltonian, self._kernel, self._orbitals, kets, tile)

    def evaluate(self, kets: Array, *, gradient: bool) -> DeterminantElements:
        kernel, count = self._kernel, len(self._orbitals)
        if self._used and self._kept is None and count * kernel.frame_bytes < spare_bytes() / 2:
            self._kept = self.all_frames()
        self._used = True
        packed = into_lanes(kernel.orbitals(kets))
        blocks = len(packed)
        out = Blocks.empty(count * blocks, kernel.slopes if gradient else 0)
        basis = np.empty((count, 2, kernel.size, kernel.size)) if self._kept is None else self._kept.basis
        tile = max(1, int(_TILE_BYTES // kernel.frame_bytes))

        def task(start: int, stop: int) -> None:
            spare = kernel.empty_frames(min(tile, stop - start)) if self._kept is None else self._kept
            for first in range(start, stop, tile):
                last = min(first + tile, stop)
                if self._kept is None:
                    frames = Frames(basis[first:last], *(array[: last - first] for array in spare[1:]))
                    kernel.build(self._orbitals[first:last], frames)
                else:
                    frames = Frames(*(array[first:last] for array in self._kept))
                part = Blocks(*(array[first * blocks : last * blocks] for array in out))
                evaluate_blocks(frames, kernel.alpha, self._orbitals[first:last], packed, part)

        work = blocks * LANES * kernel.pair_work + (kernel.frame_work if self._kept is None else 0)
        share_out(task, count, count * work)
        overlap, hamiltonian = (array.reshape(count, -1)[:, : len(kets)] for array in out[:2])
        return DeterminantElements(overlap, hamiltonian, kernel, basis, out.slopes)

    def all_frames(self) -> Frames:
        kernel, count = self._kernel, len(self._orbitals)
        frames = kernel.empty_frames(count)

        def task(start: int, stop: int) -> None:
            kernel.build(self._orbitals[start:stop], Frames(*(array[start:stop] for array in frames)))

        share_out(task, count, count * kernel.frame_work)
        return frames
