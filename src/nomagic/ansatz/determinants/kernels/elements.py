"""Whole matrices of overlaps and Hamiltonian elements: tiles of bras, shared out among threads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import BlockElements, Blocks
from nomagic.ansatz.determinants.kernels.choice import Kernel
from nomagic.ansatz.determinants.kernels.plain_pairs import sum_slopes
from nomagic.ansatz.determinants.kernels.turned_pairs import Turns, spinor_basis
from nomagic.arrays import Array
from nomagic.runtime.lanes import LANES
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.small_matrices import empty_aligned, into_lanes
from nomagic.runtime.threads import share_out
from nomagic.solver.core import Elements

_TILE_BYTES = 5e6  # a thread's frames stay in the cache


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
        if frameless := kernel.without_frames(len(kets), turns):
            return frameless.evaluate(self._orbitals, kernel.orbitals(kets), gradient, turns)
        if self._used and self._kept is None and count * kernel.frame_bytes < spare_bytes() / 2:
            self._kept = self.all_frames()
        self._used = True
        packed = into_lanes(kernel.orbitals(kets))
        blocks, images = len(packed), 1 if turns is None else len(turns.action)
        out = Blocks.empty(count, blocks, images, kernel.slopes(turns) if gradient else 0)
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
                part = Blocks(*(array[first:last] for array in out))
                kernel.with_frames(frames, self._orbitals[first:last], packed, turns, part)

        work = blocks * LANES * kernel.pair_work * (1 if turns is None else 2 * images)
        share_out(task, count, count * (work + (kernel.frame_work if self._kept is None else 0)))
        bases = basis if turns is None else spinor_basis(basis, kernel.alpha, kernel.beta)
        alpha, length, slopes = kernel.alpha if turns is None else kernel.electrons, bases.shape[2], out.slopes

        def add_up(weights: Array, total: Array, start: int, stop: int) -> None:
            sum_slopes(bases, alpha, slopes, weights, total, start, stop, empty_aligned(2 * length * LANES))

        return BlockElements(*out.matrices(len(kets)), add_up, packed.shape, 3 * count * packed.size * length)

    def all_frames(self) -> Frames:
        return self._kernel.frames(self._orbitals)
