"""Matrix elements for a short list of two-electron terms, with no frames: eight kets at a time.

With the bra's orbitals B and the ket's K as rows, V = K Bᵀ and Λ = V⁻ᵀ B, the transition density is D = Λᵀ K. Only the
entries d of D that the terms meet are formed. Then

    S = det V      e = constant + c·d + ½ d·A d      H = S e      Y = Λ ∂e/∂D
    ∂S/∂K = S Λ    ∂H/∂K = S (Y + (e − Y Kᵀ) Λ)

A pair costs about o²M. For turned kets these are matrices over spin orbitals; otherwise the two spins stay apart.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nomagic.ansatz.determinants.kernels.singular import NODES, at_zero, find_partners, is_singular
from nomagic.ansatz.determinants.kernels.turned_pairs import Turns
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, into_lanes, invert, multiply, transform
from nomagic.runtime.threads import share_out


class _Form(NamedTuple):
    """e as a function of d. A spin orbital is numbered σM + p."""

    entries: Array  # (d, 2): the spin orbitals P and Q of <a†_P a_Q>
    linear: Array  # (d,): c
    coupled: Array  # (terms, 2): the rows and columns of A that are not zero
    quadratic: Array  # (terms,)
    constant: float


@dataclass(frozen=True)
class SparseElements:
    overlap: Array
    hamiltonian: Array
    _slopes: Array  # (bras, blocks, 2, numbers of a ket, LANES)

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        (bras, blocks, _, length, _), kets = self._slopes.shape, of_overlap.shape[1]
        weights, total = np.zeros((2, bras, blocks * LANES)), np.zeros((blocks, length, LANES))
        weights[:, :, :kets] = of_hamiltonian, of_overlap
        share_out(lambda *bounds: _sum_slopes(self._slopes, weights, *bounds, total), blocks, 20 * self._slopes.size)
        return total.swapaxes(1, 2).reshape(blocks * LANES, -1)[:kets]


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

    def beats_frames(self, kets: int, turned: bool) -> bool:
        return True

    def evaluate(self, bras: Array, kets: Array, gradient: bool, turns: Turns | None) -> SparseElements:
        (count, electrons, size), alpha, packed = bras.shape, self.electrons[0], into_lanes(kets)
        turned, plain = turns is not None, np.eye(2)[None]
        turns, form = turns or Turns(plain, plain, alpha), self._turned_form if turned else self._plain_form
        images, length = len(turns.action), electrons * size
        values = np.empty((2, count, images, len(packed) * LANES))
        slopes = empty_aligned(count * gradient, len(packed), 2, length, LANES)

        def task(start: int, stop: int) -> None:
            scratch = (
                empty_aligned(5, electrons, electrons, LANES),
                empty_aligned(4, 2, electrons, size, LANES),
                empty_aligned(2, len(form.linear) + 1, LANES),
                empty_aligned(2, 3 + 2 * length * gradient, LANES),
                np.empty((2, electrons, electrons)),
                np.empty((2, electrons), dtype=np.intp),
            )
            _evaluate_all(tuple(form), bras, alpha, packed, turned, *turns, start, stop, values, slopes, *scratch)

        share_out(task, count * len(packed), values[0].size * self.pair_work * (1 + turned))
        overlap, hamiltonian = values[..., : len(kets)].reshape(2, count, -1)
        return SparseElements(overlap, hamiltonian, slopes)

    @cached_property
    def _plain_form(self) -> _Form:
        return self._form(turned=False)

    @cached_property
    def _turned_form(self) -> _Form:
        return self._form(turned=True)

    def _form(self, turned: bool) -> _Form:
        """By Wick's theorem a term is D_pq D_rs − D_ps D_rq."""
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
        entries = np.column_stack(np.divmod(needed, 2 * size))
        return _Form(entries, whole.ravel()[needed], np.searchsorted(needed, pairs), quadratic, float(self.constant))


@compiled
def _evaluate_all(
    form: tuple[Array, Array, Array, Array, float],
    bras: Array,
    alpha: int,
    kets: Array,
    turned: bool,
    action: Array,
    pull_back: Array,
    ket_alpha: int,
    start: int,
    stop: int,
    values: Array,
    slopes: Array,
    squares: Array,
    rows: Array,
    densities: Array,
    results: Array,
    pivots: Array,
    partners: Array,
) -> None:
    """Each job is a bra with a block of kets. Nearly singular pairs are interpolated, as in `singular`."""
    blocks, count, size, _ = kets.shape
    spatial, matrix, spinors, own, nodes = squares[0], squares[1], rows[0], results[0], results[1]
    row, part = size * LANES, count * size * LANES
    for job in range(start, stop):
        at, block = job // blocks, job % blocks
        bra, ket = bras[at], address(kets, block * part)
        for k in range(count):
            first, last = (0, count) if turned else (0, alpha) if k < alpha else (alpha, count)
            target = address(spatial, (k * count + first) * LANES)
            transform(
                last - first, size, address(bra, first * size), size, 1, advance(ket, k * row), LANES, target, LANES
            )
        for turn in range(len(action)):
            for k in range(count):
                factors = action[turn, 0 if k < ket_alpha else 1]
                for i in range(count):
                    factor, x = factors[0 if i < alpha else 1], (k * count + i) * LANES
                    store(address(matrix, 0), x, splat(factor) * load(address(spatial, 0), x) if factor else splat(0.0))
                for spin in range(2):
                    for x in range(k * row, (k + 1) * row, LANES):
                        store(address(spinors, spin * part), x, splat(factors[spin]) * load(ket, x))
            arguments = (form, bra, alpha, turned, pull_back[turn], ket_alpha, squares, rows, densities)
            _evaluate(*arguments, own)
            for lane in range(LANES):
                if is_singular(own[0, lane], own[2, lane]):
                    shifted = (action[turn], ket_alpha, turned, matrix, spinors, pivots, partners)
                    matters = _neighbours(bra, alpha, kets[block], spatial, lane, *shifted)
                    if matters:
                        _evaluate(*arguments, nodes)
                    for x in range(len(own)):
                        own[x, lane] = at_zero(address(nodes, x * LANES)) if matters else 0.0
                for which in range(2):
                    values[which, at, turn, block * LANES + lane] = own[which, lane]
            if len(slopes):
                target = address(slopes, job * 2 * part)
                for x in range(0, 2 * part, LANES):
                    store(target, x, load(address(own, 3 * LANES), x) + (load(target, x) if turn else splat(0.0)))


@compiled
def _neighbours(
    bra: Array,
    alpha: int,
    kets: Array,
    spatial: Array,
    lane: int,
    action: Array,
    ket_alpha: int,
    turned: bool,
    matrix: Array,
    spinors: Array,
    pivots: Array,
    partners: Array,
) -> bool:
    """Fill `matrix` and `spinors` with the regular neighbours of one lane's ket. False if the pair does not matter."""
    count, size = bra.shape
    for k in range(count):
        for i in range(count):
            factor = action[0 if k < ket_alpha else 1, 0 if i < alpha else 1]
            pivots[0, k, i] = factor * spatial[k, i, lane] if factor else 0.0
    if not find_partners(pivots, count if turned else alpha, partners):
        return False
    for k in range(count):
        partner = partners[0, k]
        for node in range(LANES):
            for i in range(count):
                matrix[k, i, node] = pivots[0, k, i] + (NODES[node] if i == partner else 0.0)
            for spin in range(2):
                shift = NODES[node] if partner >= 0 and (partner >= alpha) == (spin == 1) else 0.0
                for p in range(size):
                    own = action[0 if k < ket_alpha else 1, spin] * kets[k, p, lane]
                    spinors[spin, k, p, node] = own + shift * bra[max(partner, 0), p]
    return True


@compiled
def _evaluate(
    form: tuple[Array, Array, Array, Array, float],
    bra: Array,
    alpha: int,
    turned: bool,
    pull_back: Array,
    ket_alpha: int,
    squares: Array,
    rows: Array,
    densities: Array,
    results: Array,
) -> None:
    """From V in squares[1] and the kets in rows[0]. `results` gets S, H, ‖V⁻¹‖², and ∂H and ∂S if it has room."""
    entries, linear, coupled, quadratic, constant = form
    count, size = bra.shape
    row, part, square = size * LANES, count * size * LANES, count * LANES
    matrix, inverse, out = address(squares[1], 0), address(squares[2], 0), address(results, 0)
    kets, duals, y = address(rows[0], 0), address(rows[1], 0), address(rows[2], 0)
    d, slope = address(densities[0], 0), address(densities[1], 0)
    # For each spin: its index, and its first orbital and number of orbitals in the bra.
    spins = ((0, 0, alpha), (1, alpha, count - alpha))

    store(out, 0, splat(1.0))
    norm = splat(0.0)
    for spin, first, n in spins:
        corner, width = (0, count) if turned else (first, n)
        if spin == 0 or not turned:
            invert(width, advance(matrix, corner * (square + LANES)), square, inverse, out)
            for x in range(0, width * width * LANES, LANES):
                norm = fma(load(inverse, x), load(inverse, x), norm)
        for k in range(width):
            column, target = advance(inverse, ((first - corner) * width + k) * LANES), spin * part + (corner + k) * row
            transform(
                size, n, address(bra, first * size), 1, size, column, width * LANES, advance(duals, target), LANES
            )

    for x in range(len(entries)):
        left, right = entries[x, 0], entries[x, 1]
        first, last = (0, count) if turned else (0, alpha) if left < size else (alpha, count)
        dual = advance(duals, left * LANES + (part - row if left >= size else 0))
        ket = advance(kets, right * LANES + (part - row if right >= size else 0))
        total = splat(0.0)
        for k in range(first * row, last * row, row):
            total = fma(load(dual, k), load(ket, k), total)
        store(d, x * LANES, total)
        store(slope, x * LANES, splat(linear[x]))
    for term in range(len(quadratic)):
        x = coupled[term, 0] * LANES
        store(slope, x, fma(splat(quadratic[term]), load(d, coupled[term, 1] * LANES), load(slope, x)))
    twice = splat(0.0)
    for x in range(len(entries)):
        twice = fma(load(slope, x * LANES) + splat(linear[x]), load(d, x * LANES), twice)
    s, e = load(out, 0), fma(splat(0.5), twice, splat(constant))
    store(out, LANES, s * e)
    store(out, 2 * LANES, norm)
    if len(results) == 3:
        return

    for x in range(0, 2 * part, LANES):
        store(y, x, splat(0.0))
    for x in range(len(entries)):
        left, right, weight = entries[x, 0], entries[x, 1], load(slope, x * LANES)
        first, last = (0, count) if turned else (0, alpha) if left < size else (alpha, count)
        dual = advance(duals, left * LANES + (part - row if left >= size else 0))
        target = advance(y, right * LANES + (part - row if right >= size else 0))
        for k in range(first * row, last * row, row):
            store(target, k, fma(weight, load(dual, k), load(target, k)))
    _pull_back(e, s, turned, pull_back, ket_alpha, squares, rows, advance(out, 3 * LANES))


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
def _sum_slopes(slopes: Array, weights: Array, start: int, stop: int, out: Array) -> None:
    bras, blocks, _, length, _ = slopes.shape
    for block in range(start, stop):
        total = address(out, block * length * LANES)
        for bra in range(bras):
            job = bra * blocks + block
            of_h, of_s = load(address(weights, 0), job * LANES), load(address(weights[1], 0), job * LANES)
            h, s = address(slopes, 2 * job * length * LANES), address(slopes, (2 * job + 1) * length * LANES)
            for x in range(0, length * LANES, LANES):
                store(total, x, fma(of_h, load(h, x), fma(of_s, load(s, x), load(total, x))))
