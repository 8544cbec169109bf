"""Matrix elements for a short list of two-electron terms, with no frames: eight kets at a time.

With the bra's orbitals B and the ket's K as rows, V = K Bᵀ and Λ = V⁻ᵀ B, the transition density is D = Λᵀ K. Only the
entries d of D that the terms meet are formed. Then

    S = det V      e = constant + c·d + ½ d·A d      H = S e      Y = Λ ∂e/∂D
    ∂S/∂K = S Λ    ∂H/∂K = S (Y + (e − Y Kᵀ) Λ)

A pair costs about o²M. For turned kets these are matrices over spin orbitals; otherwise the two spins stay apart.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nomagic.ansatz.determinants.kernels.blocks import WHOLE_BLOCK, BlockElements, Blocks, fill_blocks, invert_overlap
from nomagic.ansatz.determinants.kernels.singular import NODES, find_partners, shift_orbitals, shift_overlap
from nomagic.ansatz.determinants.kernels.turned_pairs import Turns
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, into_lanes, multiply, transform
from nomagic.runtime.threads import share_out


class _Form(NamedTuple):
    """e as a function of d."""

    entries: Array  # (d, 4): for <a†_P a_Q>, where columns P and Q of Λ and K start, and the range of rows to sum over
    linear: Array  # (d,): c
    coupled: Array  # (terms, 2): the rows and columns of A that are not zero
    quadratic: Array  # (terms,)
    constant: float


class _SparseWork(NamedTuple):
    form: _Form
    bras: Array
    alpha: int
    kets: Array
    turned: bool
    turns: Turns
    squares: Array  # (5, electrons, electrons, LANES): the spatial overlaps, V, V⁻¹, and two for `_pull_back`
    rows: Array  # (4, spin, electrons, M, LANES): K, Λ, Y, and one for `_pull_back`
    densities: Array  # (2, d, LANES): d and ∂e/∂d


@dataclass(frozen=True, eq=False)
class SparsePairs:
    """For constant + Σ one_body[σ, p, q] a†_p a_q + ½ Σ_t values[t] a†_p a†_r a_s a_q, with pqrs = indices[t]."""

    one_body: Array
    indices: Array
    values: Array
    electrons: tuple[int, int]
    constant: float

    @property
    def pair_work(self) -> float:
        count, size = sum(self.electrons), self.one_body.shape[1]
        return 6.0 * count**2 * size + 8 * count * len(self.values)

    def evaluate(self, bras: Array, kets: Array, gradient: bool, turns: Turns | None) -> BlockElements:
        (count, electrons, size), alpha, packed = bras.shape, self.electrons[0], into_lanes(kets)
        turned, plain = turns is not None, np.eye(2)[None]
        turns, form = turns or Turns(plain, plain, alpha), self._turned_form if turned else self._plain_form
        out = Blocks.empty(count, len(packed), len(turns.action), 2 * electrons * size * gradient)

        def task(start: int, stop: int) -> None:
            squares, rows = empty_aligned(5, electrons, electrons, LANES), empty_aligned(4, 2, electrons, size, LANES)
            densities = empty_aligned(2, len(form.linear) + 1, LANES)
            work = _SparseWork(form, bras, alpha, packed, turned, turns, squares, rows, densities)
            _fill(work, (start, stop), out, out.spare())

        share_out(task, count * len(packed), out.overlap.size * self.pair_work * (1 + turned))
        add_up = partial(_sum_slopes, out.slopes)
        return BlockElements(*out.matrices(len(kets)), add_up, packed.shape, 20 * out.slopes.size)

    @cached_property
    def _plain_form(self) -> _Form:
        return self._form(turned=False)

    @cached_property
    def _turned_form(self) -> _Form:
        return self._form(turned=True)

    def _form(self, turned: bool) -> _Form:
        """By Wick's theorem a term is D_pq D_rs − D_ps D_rq. A spin orbital is numbered σM + p."""
        size, (p, q, r, s) = self.one_body.shape[1], self.indices.T

        def entry(spin: int, left: Array, other: int, right: Array) -> Array:
            return (spin * size + left) * 2 * size + other * size + right

        products = []
        for a, b in np.ndindex(2, 2):
            products.append((entry(a, p, a, q), entry(b, r, b, s), self.values))
            products += [(entry(a, p, b, s), entry(b, r, a, q), -self.values)] * (turned or a == b)
        left, right, values = map(np.concatenate, zip(*products, strict=True))
        pairs, which = np.unique(np.r_[left, right] * 4 * size**2 + np.r_[right, left], return_inverse=True)
        quadratic = np.bincount(which, np.r_[values, values] / 2, len(pairs)).astype(float)
        pairs, quadratic = np.column_stack(np.divmod(pairs[quadratic != 0], 4 * size**2)), quadratic[quadratic != 0]
        whole = np.zeros((2, size, 2, size))
        whole[0, :, 0], whole[1, :, 1] = self.one_body
        needed = np.union1d(pairs, np.flatnonzero(whole))
        spins, orbitals = np.divmod(np.divmod(needed, 2 * size), size)
        alpha, count = self.electrons[0], sum(self.electrons)
        ranges = np.array([(0, count)] * 2 if turned else [(0, alpha), (alpha, count)])[spins[0]]
        entries = LANES * np.column_stack([*(spins * count * size + orbitals), ranges * size])
        return _Form(entries, whole.ravel()[needed], np.searchsorted(needed, pairs), quadratic, float(self.constant))


@compiled
def _fill(work: _SparseWork, jobs: tuple[int, int], out: Blocks, spare: Array) -> None:
    fill_blocks(_evaluate, work, jobs, out, spare)


@compiled
def _evaluate(work: _SparseWork, bra: int, block: int, turn: int, lane: int, values: Array, slopes: Array) -> bool:
    _, bras, alpha, kets, turned, turns, squares, rows, _ = work
    _, count, size = bras.shape
    row, part, orbitals = size * LANES, count * size * LANES, bras[bra]
    spatial, matrix, spinors, ket = address(squares, 0), squares[1], rows[0], address(kets, block * part)
    for k in range(count):
        if turn == 0 and lane == WHOLE_BLOCK:
            first, last = (0, count) if turned else (0, alpha) if k < alpha else (alpha, count)
            left, target = address(orbitals, first * size), advance(spatial, (k * count + first) * LANES)
            transform(last - first, size, left, size, 1, advance(ket, k * row), LANES, target, LANES)
        factors = turns.action[turn, 0 if k < turns.alpha else 1]
        for i in range(count):
            factor, x = factors[0 if i < alpha else 1], (k * count + i) * LANES
            store(address(matrix, 0), x, splat(factor) * load(spatial, x) if factor else splat(0.0))
        for spin in range(2):
            for x in range(k * row, (k + 1) * row, LANES):
                store(address(spinors, spin * part), x, splat(factors[spin]) * load(ket, x))
    if lane != WHOLE_BLOCK:
        matters, partners = find_partners(matrix, lane, count if turned else alpha)
        if not matters:
            return False
        shift_overlap(matrix, lane, partners, NODES, matrix)
        shift_orbitals(spinors[0], lane, partners, orbitals, 0, alpha, spinors[0])
        shift_orbitals(spinors[1], lane, partners, orbitals, alpha, count, spinors[1])
    _regular(work, orbitals, turn, address(values, 0), slopes)
    return True


@compiled
def _regular(work: _SparseWork, bra: Array, turn: int, values: Pointer, slopes: Array) -> None:
    """The regular formulas, once V and K are in place."""
    (entries, linear, coupled, quadratic, constant), _, alpha, _, turned, turns, squares, rows, densities = work
    count, size = bra.shape
    row, part, square = size * LANES, count * size * LANES, count * LANES
    matrix, inverse = address(squares[1], 0), address(squares[2], 0)
    kets, duals, y = address(rows[0], 0), address(rows[1], 0), address(rows[2], 0)
    d, slope = address(densities[0], 0), address(densities[1], 0)
    # For each spin: its index, and its first orbital and number of orbitals in the bra.
    spins = ((0, 0, alpha), (1, alpha, count - alpha))

    for spin, first, n in spins:
        corner, width = (0, count) if turned else (first, n)
        if spin == 0 or not turned:
            invert_overlap(width, advance(matrix, corner * (square + LANES)), square, inverse, values, spin == 0)
        for k in range(width):
            column, target = advance(inverse, ((first - corner) * width + k) * LANES), spin * part + (corner + k) * row
            transform(
                size, n, address(bra, first * size), 1, size, column, width * LANES, advance(duals, target), LANES
            )

    for x in range(len(entries)):
        dual, ket, total = advance(duals, entries[x, 0]), advance(kets, entries[x, 1]), splat(0.0)
        for k in range(entries[x, 2], entries[x, 3], row):
            total = fma(load(dual, k), load(ket, k), total)
        store(d, x * LANES, total)
        store(slope, x * LANES, splat(linear[x]))
    for term in range(len(quadratic)):
        x = coupled[term, 0] * LANES
        store(slope, x, fma(splat(quadratic[term]), load(d, coupled[term, 1] * LANES), load(slope, x)))
    twice = splat(0.0)
    for x in range(len(entries)):
        twice = fma(load(slope, x * LANES) + splat(linear[x]), load(d, x * LANES), twice)
    s, e = load(values, 0), fma(splat(0.5), twice, splat(constant))
    store(values, LANES, s * e)
    if len(slopes) == 0:
        return

    for x in range(0, 2 * part, LANES):
        store(y, x, splat(0.0))
    for x in range(len(entries)):
        dual, target, weight = advance(duals, entries[x, 0]), advance(y, entries[x, 1]), load(slope, x * LANES)
        for k in range(entries[x, 2], entries[x, 3], row):
            store(target, k, fma(weight, load(dual, k), load(target, k)))
    _pull_back(e, s, turned, turns.pull_back[turn], turns.alpha, squares, rows, address(slopes, 0))


@compiled
def _pull_back(
    e: Any, s: Any, turned: bool, pull_back: Array, ket_alpha: int, squares: Array, rows: Array, out: Pointer
) -> None:
    """∂H and ∂S by the kets' spatial orbitals, from K, Λ and Y in `rows`."""
    _, _, count, size, _ = rows.shape
    row, part, square = size * LANES, count * size * LANES, count * LANES
    kets, duals, y, folded = address(rows[0], 0), address(rows[1], 0), address(rows[2], 0), address(rows[3], 0)
    mixing, other = address(squares[3], 0), address(squares[4], 0)
    for spin, first, n in ((0, 0, ket_alpha), (1, ket_alpha, count - ket_alpha)):
        corner, width = (0, count) if turned else (first, n)
        up, down = splat(pull_back[spin, 0]), splat(pull_back[spin, 1])
        for half in range(0 if turned else spin, 2 if turned else spin + 1):
            left, right = advance(y, half * part + first * row), advance(kets, half * part + corner * row)
            multiply(n, width, size, left, row, LANES, right, LANES, row, other if turned and half else mixing, square)
        for k in range(n):
            for j in range(width):
                x = k * square + j * LANES
                product = load(mixing, x) + load(other, x) if turned else load(mixing, x)
                store(mixing, x, (e if first + k == corner + j else splat(0.0)) - product)
        for x in range(corner * row, (corner + width) * row, LANES):
            store(
                folded,
                x,
                fma(up, load(duals, x), down * load(duals, part + x)) if turned else load(duals, spin * part + x),
            )
        source, target = advance(folded, corner * row), advance(out, first * row)
        multiply(n, size, width, mixing, square, LANES, source, row, LANES, target, row)
        for x in range(first * row, (first + n) * row, LANES):
            store(out, x, s * (load(out, x) + fma(up, load(y, x), down * load(y, part + x))))
            store(out, part + x, s * load(folded, x))


@compiled
def _sum_slopes(slopes: Array, weights: Array, out: Array, start: int, stop: int) -> None:
    bras, blocks, length = len(slopes), len(out), slopes.shape[2] // 2
    for block in range(start, stop):
        total = address(out, block * length * LANES)
        for bra in range(bras):
            job = bra * blocks + block
            of_h, of_s = load(address(weights, 0), job * LANES), load(address(weights[1], 0), job * LANES)
            h, s = address(slopes, 2 * job * length * LANES), address(slopes, (2 * job + 1) * length * LANES)
            for x in range(0, length * LANES, LANES):
                store(total, x, fma(of_h, load(h, x), fma(of_s, load(s, x), load(total, x))))
