"""Whole matrices of overlaps and Hamiltonian elements: tiles of bras, shared out among threads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import FrameBuilder, Frames
from nomagic.ansatz.determinants.kernels.plain_pairs import Blocks, evaluate_blocks, slope_count, sum_slopes
from nomagic.ansatz.determinants.kernels.turned_pairs import (
    Turns,
    evaluate_turned_blocks,
    spinor_basis,
    turned_slope_count,
)
from nomagic.arrays import Array
from nomagic.runtime.lanes import LANES
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.small_matrices import empty_aligned, into_lanes
from nomagic.runtime.threads import share_out
from nomagic.solver.protocol import Elements

_TILE_BYTES = 5e6  # a thread's frames stay in the cache


class Frameless(Protocol):
    """A way to the elements of an operator that needs no frames."""

    @property
    def pair_work(self) -> float: ...

    def beats_frames(self, kets: int, turned: bool) -> bool: ...

    def evaluate(self, bras: Array, kets: Array, gradient: bool, turns: Turns | None) -> Elements: ...


class Kernel:
    """An operator with one- and two-body terms, given by how it builds frames, and the sizes of the work."""

    def __init__(
        self, size: int, electrons: tuple[int, int], build: FrameBuilder, frameless: Frameless | None = None
    ) -> None:
        self.size, self.build, self.frameless = size, build, frameless
        self.alpha, self.beta = electrons
        self.electrons = self.alpha + self.beta
        self.singles = sum(count * (size - count) for count in electrons)
        self.frame_bytes = 8 * (self.singles**2 + 1)
        self.frame_work = self.electrons * size**3 * (size + 3 * self.electrons)
        self.pair_work = 2 * self.singles**2 + 6 * self.electrons * size**2

    def slopes(self, turns: Turns | None) -> int:
        """The numbers that a pair keeps for the gradient."""
        if turns is None:
            return slope_count(self.size, self.alpha, self.beta)
        return turned_slope_count(self.size, self.electrons)

    def empty_frames(self, count: int) -> Frames:
        singles = self.singles
        basis = np.empty((count, 2, self.size, self.size))
        return Frames(basis, np.empty(count), np.empty((count, singles)), np.empty((count, singles, singles)))

    def orbitals(self, components: Array) -> Array:
        return np.ascontiguousarray(components, dtype=float).reshape(len(components), self.electrons, self.size)


@dataclass(frozen=True)
class DeterminantElements:
    """For turned kets, the matrices are (L, turns × K), and `gradient` is that of their sum by `Turns.pull_back`."""

    overlap: Array
    hamiltonian: Array
    _kernel: Kernel
    _basis: Array
    _slopes: Array

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        kernel = self._kernel
        bras, kets = of_overlap.shape
        blocks = -(-kets // LANES)
        weights = np.zeros((2, bras, blocks * LANES))
        weights[0, :, :kets], weights[1, :, :kets] = of_hamiltonian, of_overlap
        total = np.zeros((blocks, kernel.electrons, kernel.size, LANES))
        _, spins, length, _ = self._basis.shape
        alpha = kernel.alpha if spins == 2 else kernel.electrons

        def task(start: int, stop: int) -> None:
            scratch = empty_aligned(2 * length * LANES)
            sum_slopes(self._basis, alpha, self._slopes, weights, start, stop, total, scratch)

        share_out(task, blocks, 3 * bras * total.size * length)
        return total.transpose(0, 3, 1, 2).reshape(blocks * LANES, -1)[:kets]


@dataclass(frozen=True)
class TiledElements:
    """For sets too large to keep every pair's derivatives. Those of the first tile of bras are kept, and the gradient
    works the others out again, in tiles that are a small part of it.
    """

    overlap: Array
    hamiltonian: Array
    _first: Elements
    _evaluate: Callable[[slice], Elements]

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        kept = len(self._first.overlap)
        total, tile = self._first.gradient(of_hamiltonian[:kept], of_overlap[:kept]), max(1, kept // 4)
        for start in range(kept, len(self.overlap), tile):
            rows = slice(start, start + tile)
            total += self._evaluate(rows).gradient(of_hamiltonian[rows], of_overlap[rows])
        return total


class DeterminantBras:
    """Orthonormal determinants on the left of matrix elements. From the second use on, their frames are kept."""

    def __init__(self, kernel: Kernel, components: Array) -> None:
        self._kernel = kernel
        self._orbitals = kernel.orbitals(components)
        self._kept: Frames | None = None
        self._used = False

    def elements(self, kets: Array, *, gradient: bool = False, turns: Turns | None = None) -> Elements:
        numbers = max(self._kernel.slopes(turns), 2 * self._orbitals[0].size * bool(self._kernel.frameless))
        fitting = int(spare_bytes() / 2 / (8 * numbers * (len(kets) + LANES)))
        if not gradient or max(fitting, 1) >= len(self._orbitals):
            return self.evaluate(kets, gradient=gradient, turns=turns)

        def evaluate(rows: slice, gradient: bool = True) -> Elements:
            return DeterminantBras(self._kernel, self._orbitals[rows]).evaluate(kets, gradient=gradient, turns=turns)

        kept = max(1, 4 * fitting // 5)
        first, rest = evaluate(slice(kept)), evaluate(slice(kept, None), gradient=False)
        overlap, hamiltonian = np.hstack([(part.overlap, part.hamiltonian) for part in (first, rest)])
        return TiledElements(overlap, hamiltonian, first, evaluate)

    def evaluate(self, kets: Array, *, gradient: bool, turns: Turns | None = None) -> Elements:
        kernel, count = self._kernel, len(self._orbitals)
        if kernel.frameless and kernel.frameless.beats_frames(len(kets), turns is not None):
            return kernel.frameless.evaluate(self._orbitals, kernel.orbitals(kets), gradient, turns)
        if self._used and self._kept is None and count * kernel.frame_bytes < spare_bytes() / 2:
            self._kept = self.all_frames()
        self._used = True
        packed = into_lanes(kernel.orbitals(kets))
        blocks, images = len(packed), 1 if turns is None else len(turns.action)
        out = Blocks.empty(count * blocks, kernel.slopes(turns) if gradient else 0, images)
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
                if turns is None:
                    evaluate_blocks(frames, kernel.alpha, self._orbitals[first:last], packed, part)
                else:
                    evaluate_turned_blocks(frames, kernel.alpha, turns, packed, part)

        work = blocks * LANES * kernel.pair_work * (1 if turns is None else 2 * images)
        share_out(task, count, count * (work + (kernel.frame_work if self._kept is None else 0)))
        by_image = (array.reshape(count, blocks, images, LANES).swapaxes(1, 2) for array in out[:2])
        overlap, hamiltonian = (
            array.reshape(count, images, -1)[:, :, : len(kets)].reshape(count, -1) for array in by_image
        )
        frame_basis = basis if turns is None else spinor_basis(basis, kernel.alpha, kernel.beta)
        return DeterminantElements(overlap, hamiltonian, kernel, frame_basis, out.slopes)

    def all_frames(self) -> Frames:
        kernel, count = self._kernel, len(self._orbitals)
        frames = kernel.empty_frames(count)

        def task(start: int, stop: int) -> None:
            kernel.build(self._orbitals[start:stop], Frames(*(array[start:stop] for array in frames)))

        share_out(task, count, count * kernel.frame_work)
        return frames
