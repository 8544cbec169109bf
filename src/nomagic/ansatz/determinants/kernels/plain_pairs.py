"""Matrix elements between determinants, and their derivatives, in the bra's frame: eight kets at a time.

Each spin has its own V and Z, as in `thouless`. S is the product of the two determinants, and z holds both Z.
"""

from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels import thouless
from nomagic.ansatz.determinants.kernels.blocks import WHOLE_BLOCK, Blocks, fill_blocks
from nomagic.ansatz.determinants.kernels.singular import regular_neighbours
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, advance, fma, load, store
from nomagic.runtime.small_matrices import empty_aligned, transform


class _PlainWork(NamedTuple):
    frames: Frames
    alpha: int
    bras: Array
    kets: Array
    neighbours: Array  # (electrons, M, LANES)
    scratch: Array


def evaluate_blocks(frames: Frames, alpha: int, bras: Array, kets: Array, out: Blocks) -> None:
    """Fill `out` for `bras` (B, electrons, M), whose frames these are, and `kets` (blocks, electrons, M, LANES)."""
    work = _PlainWork(frames, alpha, bras, kets, np.empty(kets.shape[1:]), empty_aligned(4, kets[0].size))
    _fill(work, (0, len(bras) * len(kets)), out, out.spare())


@compiled
def _fill(work: _PlainWork, jobs: tuple[int, int], out: Blocks, spare: Array) -> None:
    fill_blocks(_evaluate, work, jobs, out, spare)


@compiled
def _evaluate(work: _PlainWork, bra: int, block: int, turn: int, lane: int, values: Array, slopes: Array) -> bool:
    frames, alpha, bras, kets, neighbours, scratch = work
    _, count, size, _ = kets.shape
    row, part, out = size * LANES, scratch.shape[1], address(values, 0)
    ket = address(kets, block * count * row)
    if lane != WHOLE_BLOCK:
        if not regular_neighbours(bras[bra], kets[block], lane, alpha, neighbours):
            return False
        ket = address(neighbours, 0)

    rotated, inverse = address(scratch, 0), address(scratch, part)
    z, g = address(scratch, 2 * part), address(scratch, 3 * part)
    # For each spin: its index, first electron, electron count, and where its V⁻¹ and its Z start.
    spins = ((0, 0, alpha, 0, 0), (1, alpha, count - alpha, alpha**2 * LANES, alpha * (size - alpha) * LANES))
    for spin, first, n, inverse_at, z_at in spins:
        basis, orbitals = address(frames.basis, (2 * bra + spin) * size * size), advance(ket, first * row)
        for at in range(0, n * row, row):
            transform(size, size, basis, size, 1, advance(orbitals, at), LANES, advance(rotated, at), LANES)
        thouless.amplitudes(n, size, rotated, advance(inverse, inverse_at), advance(z, z_at), out, spin == 0)
    e = thouless.energy(frames, bra, frames.fock.shape[1], z, g, out)
    if len(slopes):
        for _, first, n, inverse_at, z_at in spins:
            z_row = (size - n) * LANES
            for i in range(n):
                for a in range(0, z_row, LANES):
                    store(rotated, i * row + n * LANES + a, load(g, z_at + i * z_row + a))
            of_h, of_s = address(slopes, first * row), address(slopes, count * row + inverse_at)
            own_inverse, own_z = advance(inverse, inverse_at), advance(z, z_at)
            thouless.derivatives(n, size, load(out, 0), e, rotated, own_inverse, own_z, of_h, of_s)
    return True


@compiled
def sum_slopes(
    basis: Array, alpha: int, slopes: Array, weights: Array, out: Array, start: int, stop: int, scratch: Array
) -> None:
    """As `BlockElements` asks, and from each bra's `basis` back into the common one.

    For turned kets, `basis` is (bras, 1, 2M, M), and all electrons count as `alpha`.
    """
    blocks, count, size, _ = out.shape
    bras, spins, length, _ = basis.shape
    row = length * LANES
    weighted, rotated = address(scratch, 0), address(scratch, row)
    for block in range(start, stop):
        for bra in range(bras):
            job = bra * blocks + block
            of_h, of_s = load(address(weights, 0), job * LANES), load(address(weights[1], 0), job * LANES)
            h_slope = address(slopes, job * slopes.shape[2] * LANES)
            s_slope = advance(h_slope, count * row)
            for j in range(count):
                spin, n = (0, alpha) if j < alpha else (1, count - alpha)
                for p in range(0, row, LANES):
                    store(weighted, p, of_h * load(h_slope, j * row + p))
                for p in range(0, n * LANES, LANES):
                    store(weighted, p, fma(of_s, load(s_slope, p), load(weighted, p)))
                s_slope = advance(s_slope, n * LANES)
                frame = address(basis, (spins * bra + spin) * length * size)
                transform(size, length, frame, 1, size, weighted, LANES, rotated, LANES)
                total = address(out, (block * count + j) * size * LANES)
                for p in range(0, size * LANES, LANES):
                    store(total, p, load(total, p) + load(rotated, p))
