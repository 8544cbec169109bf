"""The loop over bras, blocks of eight kets and turns, which the plain, turned and sparse kernels share.

A kernel brings its regular formulas, as `evaluate(work, bra, block, turn, lane, values, slopes)`. That puts S, H and
‖V⁻¹‖² in `values`, and fills `slopes` unless it is empty. It does so for the `WHOLE_BLOCK`, or else for the regular
neighbours of the ket in `lane`, and returns False if that pair does not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nomagic.ansatz.determinants.kernels.singular import interpolate, is_singular
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled, inlined
from nomagic.runtime.lanes import LANES, Pointer, address, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, from_lanes, invert
from nomagic.runtime.threads import share_out

WHOLE_BLOCK = -1


class Blocks(NamedTuple):
    """What the loop fills."""

    overlap: Array  # (bras, turns, blocks × LANES)
    hamiltonian: Array  # (bras, turns, blocks × LANES)
    slopes: Array  # (bras, blocks, numbers or 0, LANES): the derivatives of H, then those of S, summed over the turns

    @classmethod
    def empty(cls, bras: int, blocks: int, turns: int, slopes: int) -> "Blocks":
        overlap, hamiltonian = np.empty((2, bras, turns, blocks * LANES))
        return cls(overlap, hamiltonian, empty_aligned(bras, blocks, slopes, LANES))

    def spare(self) -> Array:
        """One thread's scratch: values and then slopes, for a block and for the neighbours of a singular pair."""
        return empty_aligned(2, 3 + self.slopes.shape[2], LANES)

    def matrices(self, kets: int) -> tuple[Array, Array]:
        overlap, hamiltonian = (array[..., :kets].reshape(len(array), -1) for array in self[:2])
        return overlap, hamiltonian


@dataclass(frozen=True)
class BlockElements:
    """For turned kets, the matrices are (L, turns × K), and `gradient` is that of their sum by `Turns.pull_back`."""

    overlap: Array
    hamiltonian: Array
    #: (weights, out, start, stop) adds Σ_bra (weights[0] ∂H + weights[1] ∂S) to those blocks of `out`.
    _sum_slopes: Callable[[Array, Array, int, int], None]
    _shape: tuple[int, ...]  # of the kets and of `out`: (blocks, electrons, M, LANES)
    _work: float

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        (bras, kets), total = of_overlap.shape, np.zeros(self._shape)
        weights = np.zeros((2, bras, len(total) * LANES))
        weights[0, :, :kets], weights[1, :, :kets] = of_hamiltonian, of_overlap
        share_out(lambda start, stop: self._sum_slopes(weights, total, start, stop), len(total), self._work)
        return from_lanes(total, kets)


@inlined
def fill_blocks(evaluate: Callable[..., bool], work: Any, jobs: tuple[int, int], out: Blocks, spare: Array) -> None:
    """Each job is a bra with a block: the regular formulas for all its pairs, then each nearly singular pair again."""
    values, node_values, turn_slopes, node_slopes = spare[0, :3], spare[1, :3], spare[0, 3:], spare[1, 3:]
    for job in range(jobs[0], jobs[1]):
        bra, block = job // out.slopes.shape[1], job % out.slopes.shape[1]
        total = out.slopes[bra, block]
        for turn in range(out.overlap.shape[1]):
            slopes = turn_slopes if turn else total
            evaluate(work, bra, block, turn, WHOLE_BLOCK, values, slopes)
            for lane in range(LANES):
                if is_singular(values[0, lane], values[2, lane]):
                    matters = evaluate(work, bra, block, turn, lane, node_values, node_slopes)
                    interpolate(node_values, matters, values, lane)
                    interpolate(node_slopes, matters, slopes, lane)
                out.overlap[bra, turn, block * LANES + lane] = values[0, lane]
                out.hamiltonian[bra, turn, block * LANES + lane] = values[1, lane]
            for at in range(0, total.size if turn else 0, LANES):
                store(address(total, 0), at, load(address(total, 0), at) + load(address(slopes, 0), at))


@compiled
def invert_overlap(count: int, matrix: Pointer, row: int, inverse: Pointer, values: Pointer, first: bool) -> None:
    """Invert one diagonal block of V, which is destroyed. From the `first` on, `values` gathers S and ‖V⁻¹‖²."""
    if first:
        store(values, 0, splat(1.0))
    invert(count, matrix, row, inverse, values)
    norm = splat(0.0) if first else load(values, 2 * LANES)
    for x in range(0, count * count * LANES, LANES):
        norm = fma(load(inverse, x), load(inverse, x), norm)
    store(values, 2 * LANES, norm)
