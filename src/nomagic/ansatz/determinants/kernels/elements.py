"""Whole matrices of overlaps and Hamiltonian elements: tiles of bras, shared out among threads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import Blocks, KetRotations, pack_kets
from nomagic.ansatz.determinants.kernels.choice import Kernel
from nomagic.ansatz.determinants.kernels.framed_pairs import evaluate_blocks, framed_elements
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.native import LANES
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

    def __init__(self, kernel: Kernel, components: Array, precision: type = np.float64) -> None:
        self._kernel, self._precision = kernel, precision
        self._frame_bytes = kernel.frame_bytes * np.dtype(precision).itemsize / 8
        self.orbitals = kernel.orbitals(components)
        self._kept: Frames | None = None
        self._used = False

    @property
    def is_single_precision(self) -> bool:
        return self._precision is np.float32

    def elements(self, kets: Array, *, gradient: bool = False, ket_rotations: KetRotations | None = None) -> Elements:
        """S = <l|k> and H = <l|H|k> as (L, K), for `kets` (K, electrons × M), within the spare memory."""
        numbers = max(self._kernel.slopes(ket_rotations), 2 * self.orbitals[0].size * bool(self._kernel.frameless))
        fitting = int(spare_bytes() / 2 / (8 * numbers * (len(kets) + LANES)))
        if not gradient or max(fitting, 1) >= len(self.orbitals):
            return self.evaluate(kets, gradient=gradient, ket_rotations=ket_rotations)

        def evaluate(rows: slice, gradient: bool = True) -> Elements:
            bras = DeterminantBras(self._kernel, self.orbitals[rows], self._precision)
            return bras.evaluate(kets, gradient=gradient, ket_rotations=ket_rotations)

        kept = max(1, 4 * fitting // 5)
        first, rest = evaluate(slice(kept)), evaluate(slice(kept, None), gradient=False)
        overlap, hamiltonian = np.hstack([(part.overlap, part.hamiltonian) for part in (first, rest)])
        return TiledElements(overlap, hamiltonian, first, evaluate)

    def evaluate(self, kets: Array, *, gradient: bool, ket_rotations: KetRotations | None = None) -> Elements:
        """As `elements`, in one piece, whatever memory the derivatives take."""
        kernel, count = self._kernel, len(self.orbitals)
        if frameless := kernel.without_frames(len(kets), ket_rotations):
            return frameless.evaluate(self.orbitals, kernel.orbitals(kets), gradient, ket_rotations)
        if self._used and self._kept is None and count * self._frame_bytes < spare_bytes() / 2:
            self._kept = self.all_frames()
        self._used = True
        packed = pack_kets(kernel.orbitals(kets))
        blocks, images = len(packed), 1 if ket_rotations is None else len(ket_rotations.action)
        out = Blocks.empty(count, blocks, images, kernel.slopes(ket_rotations) if gradient else 0)
        basis = np.empty((count, 2, kernel.size, kernel.size)) if self._kept is None else self._kept.basis
        tile = max(1, int(_TILE_BYTES // self._frame_bytes))

        def task(start: int, stop: int) -> None:
            spare = self._kept or kernel.empty_frames(min(tile, stop - start), self._precision)
            for first in range(start, stop, tile):
                last = min(first + tile, stop)
                if self._kept is None:
                    frames = Frames(basis[first:last], *(array[: last - first] for array in spare[1:]))
                    kernel.build(self.orbitals[first:last], frames)
                else:
                    frames = Frames(*(array[first:last] for array in self._kept))
                evaluate_blocks(
                    frames, kernel.alpha, packed, ket_rotations, Blocks(*(array[first:last] for array in out))
                )

        work = blocks * LANES * kernel.pair_work * (1 if ket_rotations is None else 2 * images)
        share_out(task, count, count * (work + (kernel.frame_work if self._kept is None else 0)))
        return framed_elements(basis, kernel.alpha, packed, len(kets), ket_rotations is not None, out)

    def all_frames(self) -> Frames:
        return self._kernel.frames(self.orbitals, self._precision)
