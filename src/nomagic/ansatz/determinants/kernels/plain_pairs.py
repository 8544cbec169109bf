"""Matrix elements between determinants, and their derivatives, in the bra's frame: eight kets at a time.

For each spin, the ket's orbitals in the bra's basis are [V; X], and Z = X V⁻¹. With z the two Z flattened:

    S = det V_α det V_β      g = f + W z      e = E + ½ (f + g)·z      H = S e
    ∂S/∂[V; X] = S [1; 0] V⁻ᵀ              ∂H/∂[V; X] = S [e − Zᵀg; g] V⁻ᵀ

Orbitals are stored as rows, so the code holds the transposes of these matrices.
"""

from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.singular import at_zero, is_singular, regular_neighbours
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, invert, multiply, transform


class Blocks(NamedTuple):
    """Results for each bra in turn with each block of kets: J = bras × blocks jobs."""

    overlap: Array  # (J, turns × LANES)
    hamiltonian: Array  # (J, turns × LANES)
    slopes: Array  # (J or 0, `slope_count`, LANES): ∂H/∂[V; X], then ∂S/∂V

    @classmethod
    def empty(cls, jobs: int, slopes: int, turns: int = 1) -> "Blocks":
        overlap, hamiltonian = np.empty((2, jobs, turns * LANES))
        return cls(overlap, hamiltonian, empty_aligned(jobs if slopes else 0, slopes, LANES))


def slope_count(size: int, alpha: int, beta: int) -> int:
    return (alpha + beta) * size + alpha**2 + beta**2


def evaluate_blocks(frames: Frames, alpha: int, bras: Array, kets: Array, out: Blocks) -> None:
    """Fill `out` for `bras` (B, electrons, M), whose frames these are, and `kets` (blocks, electrons, M, LANES)."""
    _, electrons, size, _ = kets.shape
    neighbours = np.empty((1, electrons, size, LANES))
    pivoting = np.empty((electrons, size)), np.empty((2, electrons, electrons)), np.empty((2, electrons), dtype=np.intp)
    scratch = empty_aligned(5, electrons * size * LANES)
    _evaluate_all(
        *frames, alpha, bras, kets, *out, *Blocks.empty(1, out.slopes.shape[1]), neighbours, *pivoting, scratch
    )


@compiled
def _evaluate_all(
    basis: Array,
    energy: Array,
    fock: Array,
    coupling: Array,
    alpha: int,
    bras: Array,
    kets: Array,
    overlap: Array,
    hamiltonian: Array,
    slopes: Array,
    node_overlap: Array,
    node_hamiltonian: Array,
    node_slopes: Array,
    neighbours: Array,
    ket: Array,
    pivots: Array,
    partners: Array,
    scratch: Array,
) -> None:
    """The regular formulas for all pairs; then each nearly singular pair again, as a block of its own neighbours."""
    blocks, count, size, _ = kets.shape
    inverse_norms = scratch[4]
    for job in range(len(overlap)):
        bra, block = job // blocks, job % blocks
        frame = (basis, energy, fock, coupling, bra, alpha)
        _evaluate(*frame, kets, block, overlap, hamiltonian, slopes, job, scratch)
        suspects = 0
        for lane in range(LANES):
            suspects |= is_singular(overlap[job, lane], inverse_norms[lane]) << lane
        for lane in range(LANES):
            if not suspects >> lane & 1:
                continue
            for j in range(count):
                for p in range(size):
                    ket[j, p] = kets[block, j, p, lane]
            matters = regular_neighbours(bras[bra], ket, alpha, neighbours[0], pivots, partners)
            if matters:
                _evaluate(*frame, neighbours, 0, node_overlap, node_hamiltonian, node_slopes, 0, scratch)
            overlap[job, lane] = at_zero(address(node_overlap, 0)) if matters else 0.0
            hamiltonian[job, lane] = at_zero(address(node_hamiltonian, 0)) if matters else 0.0
            for x in range(slopes.shape[1]):
                slopes[job, x, lane] = at_zero(address(node_slopes, x * LANES)) if matters else 0.0


@compiled
def _evaluate(
    basis: Array,
    energy: Array,
    fock: Array,
    coupling: Array,
    bra: int,
    alpha: int,
    kets: Array,
    block: int,
    overlap: Array,
    hamiltonian: Array,
    slopes: Array,
    job: int,
    scratch: Array,
) -> None:
    """One bra with one block. Leaves ‖V⁻¹‖² in scratch[4]: it is huge or NaN where the results are unusable."""
    _, count, size, _ = kets.shape
    singles, row, part = fock.shape[1], size * LANES, scratch.shape[1]
    inverses = (alpha**2 + (count - alpha) ** 2) * LANES
    rotated, inverse = address(scratch, 0), address(scratch, part)
    z, g = address(scratch, 2 * part), address(scratch, 3 * part)
    # For each spin: its index, first electron, electron count, and where its V⁻¹ and its Z start.
    spins = ((0, 0, alpha, 0, 0), (1, alpha, count - alpha, alpha**2 * LANES, alpha * (size - alpha) * LANES))
    ket = address(kets, block * count * row)
    determinant = address(overlap, job * LANES)
    store(determinant, 0, splat(1.0))
    for spin, first, n, inverse_at, z_at in spins:
        frame, own = address(basis, (2 * bra + spin) * size * size), advance(inverse, inverse_at)
        for j in range(n):
            transform(
                size, size, frame, size, 1, advance(ket, (first + j) * row), LANES, advance(rotated, j * row), LANES
            )
        invert(n, rotated, row, own, determinant)
        virtual, z_row = advance(rotated, n * LANES), (size - n) * LANES
        multiply(n, size - n, n, own, n * LANES, LANES, virtual, row, LANES, advance(z, z_at), z_row)

    transform(singles, singles, address(coupling, bra * singles * singles), singles, 1, z, LANES, g, LANES)
    twice = norm = splat(0.0)
    for x in range(singles):
        f = splat(fock[bra, x])
        slope = load(g, x * LANES) + f
        store(g, x * LANES, slope)
        twice = fma(slope + f, load(z, x * LANES), twice)
    for x in range(0, inverses, LANES):
        norm = fma(load(inverse, x), load(inverse, x), norm)
    s, e = load(determinant, 0), fma(splat(0.5), twice, splat(energy[bra]))
    store(address(hamiltonian, 0), job * LANES, s * e)
    store(address(scratch, 0), 4 * part, norm)
    if len(slopes) == 0:
        return

    out = address(slopes, job * (count * row + inverses))
    for _, first, n, inverse_at, z_at in spins:
        own_g, z_row, scaled = advance(g, z_at), (size - n) * LANES, advance(out, count * row + inverse_at)
        multiply(n, n, size - n, own_g, z_row, LANES, advance(z, z_at), LANES, z_row, rotated, row)
        for i in range(n):
            for k in range(n):
                at = i * row + k * LANES
                store(rotated, at, (e if i == k else splat(0.0)) - load(rotated, at))
                store(scaled, (k * n + i) * LANES, s * load(inverse, inverse_at + (i * n + k) * LANES))
            for a in range(0, z_row, LANES):
                store(rotated, i * row + n * LANES + a, load(own_g, i * z_row + a))
        multiply(n, size, n, scaled, n * LANES, LANES, rotated, row, LANES, advance(out, first * row), row)


@compiled
def sum_slopes(
    basis: Array, alpha: int, slopes: Array, weights: Array, start: int, stop: int, out: Array, scratch: Array
) -> None:
    """out[block] = Σ_bra (weights[0] ∂H + weights[1] ∂S) in the common basis, for blocks `start` to `stop`.

    `weights` is (2, bras, blocks × LANES), and `out` is (blocks, electrons, M, LANES) and starts at zero. `basis` is
    that of the frames. For turned kets it is (bras, 1, 2M, M), and all electrons count as `alpha`.
    """
    blocks, count, size, _ = out.shape
    bras, spins, length, _ = basis.shape
    row = length * LANES
    weighted, rotated = address(scratch, 0), address(scratch, row)
    for block in range(start, stop):
        for bra in range(bras):
            job = bra * blocks + block
            of_h, of_s = (
                load(address(weights, 0), job * LANES),
                load(address(weights, bras * blocks * LANES), job * LANES),
            )
            h_slope = address(slopes, job * slopes.shape[1] * LANES)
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
