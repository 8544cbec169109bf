"""Matrix elements with kets whose spins have been turned, summed over several turns: eight kets at a time.

A turned orbital has an alpha and a beta part. The formulas of `pairs` then hold with one V over all electrons, and Z
gains two blocks that flip a spin. Those meet only each other, through the alpha-beta block of W with its two virtual
indices exchanged. A ket is brought into the bra's frame once, and each turn only rescales the result.

Columns run over the bra's occupied alpha and beta orbitals, then its virtual alpha and beta orbitals.
"""

from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.plain_pairs import Blocks
from nomagic.ansatz.determinants.kernels.singular import NODES, at_zero, find_partners, is_singular
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, invert, multiply, transform


class Turns(NamedTuple):
    """Turn t gives an orbital of spin σ the part action[t, σ, τ] in spin τ."""

    action: Array  # (T, 2, 2)
    #: (T, 2, 2): what the derivative by that part counts for. For a weighted sum, it is `action` times the weights.
    pull_back: Array
    #: The kets' number of alpha orbitals. Once they are turned, it need not be the bras'.
    alpha: int


def turned_slope_count(size: int, electrons: int) -> int:
    return electrons * (2 * size + electrons)


def spinor_order(size: int, alpha: int, beta: int) -> Array:
    """The columns, as rows of a frame's two bases stacked."""
    return np.r_[:alpha, size : size + beta, alpha:size, size + beta : 2 * size]


def spinor_basis(basis: Array, alpha: int, beta: int) -> Array:
    """The frames' bases (B, 2, M, M) as (B, 1, 2M, M), in the order of the columns."""
    count, _, size, _ = basis.shape
    return basis.reshape(count, 1, 2 * size, size).take(spinor_order(size, alpha, beta), axis=2)


def evaluate_turned_blocks(frames: Frames, alpha: int, turns: Turns, kets: Array, out: Blocks) -> None:
    """Fill `out` for the bras whose frames these are, and `kets` (blocks, electrons, M, LANES)."""
    _, count, size, _ = kets.shape
    beta = count - alpha
    spins = np.concatenate([np.arange(count) >= turns.alpha, spinor_order(size, alpha, beta) >= size]).astype(np.intp)
    flips = np.empty((2, alpha * (size - beta) * beta * (size - alpha)))
    matrices = empty_aligned(2, count, 2 * size, LANES)
    # For the block and for a singular pair's neighbours: S, H, ‖V⁻¹‖², and the slopes if they are wanted.
    results = empty_aligned(2, 3 + out.slopes.shape[1], LANES)
    pivoting = np.empty((2, count, count)), np.empty((2, count), dtype=np.intp)
    scratch = empty_aligned(4, count * 2 * size * LANES)
    basis = spinor_basis(frames.basis, alpha, beta)
    work = flips, *matrices, results, *pivoting, scratch
    _evaluate_all(basis, *frames[1:], alpha, spins, turns.action, turns.pull_back, kets, *out, *work)


@compiled
def _evaluate_all(
    basis: Array,
    energy: Array,
    fock: Array,
    coupling: Array,
    alpha: int,
    spins: Array,
    action: Array,
    pull_back: Array,
    kets: Array,
    overlap: Array,
    hamiltonian: Array,
    slopes: Array,
    flips: Array,
    in_frame: Array,
    turned: Array,
    results: Array,
    pivots: Array,
    partners: Array,
    scratch: Array,
) -> None:
    """`spins` holds the spin of each of the ket's orbitals, then that of each column."""
    blocks, count, size, _ = kets.shape
    length, own, nodes = 2 * size, results[0], results[1]
    for job in range(len(overlap)):
        bra, block = job // blocks, job % blocks
        if block == 0:
            _exchange_virtuals(coupling[bra], alpha, count - alpha, size, flips)
        frame = (energy[bra], fock[bra], coupling[bra], flips, alpha)
        for k in range(count):
            ket, row = address(kets, (block * count + k) * size * LANES), address(in_frame, k * length * LANES)
            transform(length, size, address(basis, bra * length * size), size, 1, ket, LANES, row, LANES)
        for turn in range(len(action)):
            for k in range(count):
                for p in range(length):
                    at, factor = (k * length + p) * LANES, splat(action[turn, spins[k], spins[count + p]])
                    store(address(turned, 0), at, factor * load(address(in_frame, 0), at))
            _evaluate(*frame, turned, own, scratch)
            for lane in range(LANES):
                if is_singular(own[0, lane], own[2, lane]):
                    matters = _neighbours(in_frame, lane, action[turn], spins, turned, pivots, partners)
                    if matters:
                        _evaluate(*frame, turned, nodes, scratch)
                    for x in range(len(own)):
                        own[x, lane] = at_zero(address(nodes, x * LANES)) if matters else 0.0
                overlap[job, turn * LANES + lane], hamiltonian[job, turn * LANES + lane] = own[0, lane], own[1, lane]
            if len(slopes):
                _add_slopes(own, pull_back[turn], spins, count, turn == 0, slopes[job])


@compiled
def _exchange_virtuals(coupling: Array, alpha: int, beta: int, size: int, flips: Array) -> None:
    """flips[0][ia, jb] = −W[ib, ja] for alpha i and b, and beta j and a. flips[1] is its transpose."""
    alpha_virtuals, beta_virtuals = size - alpha, size - beta
    rows, columns = alpha * beta_virtuals, beta * alpha_virtuals
    for i in range(alpha):
        for j in range(beta):
            for b in range(alpha_virtuals):
                for a in range(beta_virtuals):
                    row, column = i * beta_virtuals + a, j * alpha_virtuals + b
                    value = -coupling[i * alpha_virtuals + b, alpha * alpha_virtuals + j * beta_virtuals + a]
                    flips[0, row * columns + column] = flips[1, column * rows + row] = value


@compiled
def _neighbours(
    in_frame: Array, lane: int, action: Array, spins: Array, turned: Array, pivots: Array, partners: Array
) -> bool:
    """Fill `turned` with the regular neighbours of one lane's ket. False if the pair does not matter."""
    count, length, _ = turned.shape
    for k in range(count):
        for p in range(length):
            value = action[spins[k], spins[count + p]] * in_frame[k, p, lane]
            store(address(turned, 0), (k * length + p) * LANES, splat(value))
            if p < count:
                pivots[0, k, p] = value
    if not find_partners(pivots, count, partners):
        return False
    for k in range(count):
        if partners[0, k] >= 0:
            for node in range(LANES):
                turned[k, partners[0, k], node] += NODES[node]
    return True


@compiled
def _add_slopes(results: Array, pull_back: Array, spins: Array, count: int, first: bool, slopes: Array) -> None:
    source, target, at = address(results, 3 * LANES), address(slopes, 0), 0
    for columns in (len(spins) - count, count):
        for k in range(count):
            for p in range(columns):
                before = splat(0.0) if first else load(target, at)
                store(target, at, fma(splat(pull_back[spins[k], spins[count + p]]), load(source, at), before))
                at += LANES


@compiled
def _evaluate(
    energy: float, fock: Array, coupling: Array, flips: Array, alpha: int, turned: Array, results: Array, scratch: Array
) -> None:
    """One bra with eight kets `turned` (electrons, 2M, LANES) in its frame, which are destroyed."""
    count, length, _ = turned.shape
    beta, size, part = count - alpha, length // 2, scratch.shape[1]
    row, z_row, square = length * LANES, (length - count) * LANES, count * LANES
    matrix, out = address(turned, 0), address(results, 0)
    inverse, z = address(scratch, 0), address(scratch, part)
    amplitudes, g = address(scratch, 2 * part), address(scratch, 3 * part)
    store(out, 0, splat(1.0))
    invert(count, matrix, row, inverse, out)
    multiply(count, length - count, count, inverse, square, LANES, advance(matrix, square), row, LANES, z, z_row)

    # Z's blocks, each as (first electron, electrons, first virtual, virtuals): two that keep a spin, two that flip one.
    up, down = size - alpha, size - beta
    quarters = ((0, alpha, 0, up), (alpha, beta, up, down), (0, alpha, up, down), (alpha, beta, 0, up))
    at = 0
    for first, electrons, column, virtuals in quarters:
        for i in range(first, first + electrons):
            for a in range(column, column + virtuals):
                store(amplitudes, at, load(z, i * z_row + a * LANES))
                at += LANES
    singles, lowered, raised = len(fock), alpha * down, beta * up
    to_lowered, to_raised = singles * LANES, (singles + lowered) * LANES
    transform(singles, singles, address(coupling, 0), singles, 1, amplitudes, LANES, g, LANES)
    for flip, rows, inner, source, target in (
        (0, lowered, raised, to_raised, to_lowered),
        (flips.shape[1], raised, lowered, to_lowered, to_raised),
    ):
        transform(
            rows, inner, address(flips, flip), inner, 1, advance(amplitudes, source), LANES, advance(g, target), LANES
        )

    # g = f + W z takes the place of X in `turned`.
    twice = norm = splat(0.0)
    x = 0
    for first, electrons, column, virtuals in quarters:
        for i in range(first, first + electrons):
            for a in range(column, column + virtuals):
                f = splat(fock[x] if x < singles else 0.0)
                slope = load(g, x * LANES) + f
                store(matrix, i * row + square + a * LANES, slope)
                twice = fma(slope + f, load(amplitudes, x * LANES), twice)
                x += 1
    for x in range(0, count * square, LANES):
        norm = fma(load(inverse, x), load(inverse, x), norm)
    s, e = load(out, 0), fma(splat(0.5), twice, splat(energy))
    store(out, LANES, s * e)
    store(out, 2 * LANES, norm)
    if len(results) == 3:
        return

    multiply(count, count, length - count, advance(matrix, square), row, LANES, z, LANES, z_row, matrix, row)
    scaled = advance(out, 3 * LANES + count * row)
    for i in range(count):
        for k in range(count):
            at = i * row + k * LANES
            store(matrix, at, (e if i == k else splat(0.0)) - load(matrix, at))
            store(scaled, k * square + i * LANES, s * load(inverse, i * square + k * LANES))
    multiply(count, length, count, scaled, square, LANES, matrix, row, LANES, advance(out, 3 * LANES), row)
