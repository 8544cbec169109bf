"""Matrix elements with kets whose spins have been turned, summed over several turns: eight kets at a time.

A turned orbital has an alpha and a beta part. The formulas of `thouless` then hold with one V over all electrons, and
Z gains two blocks that flip a spin. Those meet only each other, through the alpha-beta block of W with its two virtual
indices exchanged. A ket is brought into the bra's frame once, and each turn only rescales the result.

Columns run over the bra's occupied alpha and beta orbitals, then its virtual alpha and beta orbitals.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels import thouless
from nomagic.ansatz.determinants.kernels.blocks import WHOLE_BLOCK, Blocks, fill_blocks
from nomagic.ansatz.determinants.kernels.singular import NODES, find_partners, shift_overlap
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, address, advance, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, transform


class Turns(NamedTuple):
    """Turn t gives an orbital of spin σ the part action[t, σ, τ] in spin τ."""

    action: Array  # (T, 2, 2)
    #: (T, 2, 2): what the derivative by that part counts for. For a weighted sum, it is `action` times the weights.
    pull_back: Array
    #: The kets' number of alpha orbitals. Once they are turned, it need not be the bras'.
    alpha: int


def spinor_order(size: int, alpha: int, beta: int) -> Array:
    """The columns, as rows of a frame's two bases stacked."""
    return np.r_[:alpha, size : size + beta, alpha:size, size + beta : 2 * size]


def spinor_basis(basis: Array, alpha: int, beta: int) -> Array:
    """The frames' bases (B, 2, M, M) as (B, 1, 2M, M), in the order of the columns."""
    count, _, size, _ = basis.shape
    return basis.reshape(count, 1, 2 * size, size).take(spinor_order(size, alpha, beta), axis=2)


class _TurnedWork(NamedTuple):
    frames: Frames  # with the `spinor_basis`
    alpha: int
    turns: Turns
    kets: Array
    spins: Array  # of each of the ket's orbitals, then of each column
    order: Array  # as `_flat_order` gives it
    flips: Array  # as `_exchange_virtuals` leaves it
    in_frame: Array  # (electrons, 2M, LANES): a block of kets
    turned: Array  # the same, after one turn
    scratch: Array


def evaluate_turned_blocks(frames: Frames, alpha: int, turns: Turns, kets: Array, out: Blocks) -> None:
    """Fill `out` for the bras whose frames these are, and `kets` (blocks, electrons, M, LANES)."""
    blocks, count, size, _ = kets.shape
    beta = count - alpha
    frames = frames._replace(basis=spinor_basis(frames.basis, alpha, beta))
    spins = np.concatenate([np.arange(count) >= turns.alpha, spinor_order(size, alpha, beta) >= size]).astype(np.intp)
    flips = np.empty((2, alpha * (size - beta) * beta * (size - alpha)))
    in_frame, turned = empty_aligned(2, count, 2 * size, LANES)
    order, scratch = _flat_order(size, alpha, beta), empty_aligned(4, turned.size)
    work = _TurnedWork(frames, alpha, turns, kets, spins, order, flips, in_frame, turned, scratch)
    _fill(work, (0, len(frames.basis) * blocks), out, out.spare())


@cache
def _flat_order(size: int, alpha: int, beta: int) -> Array:
    """The row and column in Z of each amplitude in z: first the two blocks that keep a spin, then two that flip one."""
    count, up = alpha + beta, size - alpha
    places = np.moveaxis(np.indices((count, 2 * size - count)), 0, -1)
    blocks = places[:alpha, :up], places[alpha:, up:], places[:alpha, up:], places[alpha:, :up]
    return np.ascontiguousarray(np.concatenate([block.reshape(-1, 2) for block in blocks]))


@compiled
def _fill(work: _TurnedWork, jobs: tuple[int, int], out: Blocks, spare: Array) -> None:
    fill_blocks(_evaluate, work, jobs, out, spare)


@compiled
def _evaluate(work: _TurnedWork, bra: int, block: int, turn: int, lane: int, values: Array, slopes: Array) -> bool:
    frames, alpha, turns, kets, spins, order, flips, in_frame, turned, scratch = work
    _, count, size, _ = kets.shape
    beta, length, part = count - alpha, 2 * size, scratch.shape[1]
    row, z_row, ket, out = length * LANES, (length - count) * LANES, address(turned, 0), address(values, 0)
    if turn == 0 and lane == WHOLE_BLOCK:
        if block == 0:
            _exchange_virtuals(frames.coupling[bra], alpha, beta, size, flips)
        basis = address(frames.basis, bra * length * size)
        for k in range(count):
            orbital = address(kets, (block * count + k) * size * LANES)
            transform(length, size, basis, size, 1, orbital, LANES, address(in_frame, k * row), LANES)
    _scale_by_spins(turns.action[turn], spins, count, length, address(in_frame, 0), ket)
    if lane != WHOLE_BLOCK:
        matters, partners = find_partners(turned, lane, count)
        if not matters:
            return False
        shift_overlap(turned, lane, partners, NODES, turned)

    inverse, z = address(scratch, 0), address(scratch, part)
    flat, g = address(scratch, 2 * part), address(scratch, 3 * part)
    thouless.amplitudes(count, length, ket, inverse, z, out, True)
    for x in range(len(order)):
        store(flat, x * LANES, load(z, order[x, 0] * z_row + order[x, 1] * LANES))
    singles, lowered, raised = frames.fock.shape[1], alpha * (size - beta), beta * (size - alpha)
    to_lowered, to_raised = singles * LANES, (singles + lowered) * LANES
    lowering, raising = address(flips, 0), address(flips, flips.shape[1])
    transform(lowered, raised, lowering, raised, 1, advance(flat, to_raised), LANES, advance(g, to_lowered), LANES)
    transform(raised, lowered, raising, lowered, 1, advance(flat, to_lowered), LANES, advance(g, to_raised), LANES)
    e = thouless.energy(frames, bra, len(order), flat, g, out)
    if len(slopes):
        for x in range(len(order)):
            store(ket, order[x, 0] * row + (count + order[x, 1]) * LANES, load(g, x * LANES))
        of_h, of_s = address(slopes, 0), address(slopes, count * row)
        thouless.derivatives(count, length, load(out, 0), e, ket, inverse, z, of_h, of_s)
        _scale_by_spins(turns.pull_back[turn], spins, count, length, of_h, of_h)
        _scale_by_spins(turns.pull_back[turn], spins, count, count, of_s, of_s)
    return True


@compiled
def _scale_by_spins(factors: Array, spins: Array, count: int, columns: int, source: Pointer, out: Pointer) -> None:
    """out[k, p] = factors[spin of orbital k, spin of column p] source[k, p]."""
    for k in range(count):
        up, down = splat(factors[spins[k], 0]), splat(factors[spins[k], 1])
        for p in range(columns):
            at = (k * columns + p) * LANES
            store(out, at, (down if spins[count + p] else up) * load(source, at))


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
