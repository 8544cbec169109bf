"""What the framed and the sparse kernel share: spin-rotated kets in blocks of lanes, and the arrays of blocks.h."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.native import LANES, empty_aligned, from_lanes, into_lanes
from nomagic.runtime.threads import share_out


class KetRotations(NamedTuple):
    """Rotation t gives an orbital of spin σ the part action[t, σ, τ] in spin τ."""

    action: Array  # (T, 2, 2)
    #: (T, 2, 2): what the derivative by that part counts for. For a weighted sum, it is `action` times the weights.
    pull_back: Array
    #: The kets' number of alpha orbitals. Once they are rotated, it need not be the bras'.
    alpha: int


def rotation_arguments(rotations: KetRotations | None, alpha: int) -> tuple[int, int, Array | None, Array | None]:
    """As blocks.h takes them, for bras with `alpha` alpha orbitals."""
    if rotations is None:
        return 1, alpha, None, None
    action, pull_back = (np.ascontiguousarray(factors, dtype=float) for factors in rotations[:2])
    return len(action), rotations.alpha, action, pull_back


def pack_kets(kets: Array) -> Array:
    """(K, electrons, M) to (blocks, M, electrons, LANES)."""
    return into_lanes(kets.swapaxes(1, 2), LANES)


class Blocks(NamedTuple):
    """A kernel's output. The last block of kets is padded, and `matrices` trims it."""

    overlap: Array  # (bras, rotations, blocks × LANES)
    hamiltonian: Array  # (bras, rotations, blocks × LANES)
    slopes: Array  # (bras, blocks, numbers or 0, LANES): the derivatives of H, then those of S, summed over rotations

    @classmethod
    def empty(cls, bras: int, blocks: int, rotations: int, slopes: int) -> "Blocks":
        overlap, hamiltonian = empty_aligned(2, bras, rotations, blocks * LANES)
        return cls(overlap, hamiltonian, empty_aligned(bras, blocks, slopes, LANES))

    def matrices(self, kets: int) -> tuple[Array, Array]:
        overlap, hamiltonian = (array[..., :kets].reshape(len(array), -1) for array in self[:2])
        return overlap, hamiltonian


@dataclass(frozen=True)
class BlockElements:
    """S and H as (L, K). For rotated kets they are (L, rotations × K), and `gradient` sums those with `pull_back`."""

    overlap: Array
    hamiltonian: Array
    #: (weights, out, start, stop) adds Σ_bra (weights[0] ∂H + weights[1] ∂S) to those blocks of `out`.
    _sum_slopes: Callable[[Array, Array, int, int], None]
    _shape: tuple[int, ...]  # of the kets from `pack_kets`, and of `out`
    _work: float

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        (bras, kets), total = of_overlap.shape, empty_aligned(*self._shape)
        weights = empty_aligned(2, bras, len(total) * LANES)
        total[...] = weights[..., kets:] = 0.0
        weights[0, :, :kets], weights[1, :, :kets] = of_hamiltonian, of_overlap
        share_out(lambda start, stop: self._sum_slopes(weights, total, start, stop), len(total), self._work)
        return from_lanes(total.swapaxes(1, 2), kets)
