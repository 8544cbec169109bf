"""The overlap of two vectors that each hold a determinant with its single and double excitations, such as H|K>.

Each is given as a frame: the weight E of its determinant, its singles f and its doubles W. Let [V B; A C] be the
overlaps of all the bra's spin orbitals with the ket's, the occupied ones first. Then by Wick's theorem

    z_bra = (A V⁻¹)ᵀ      z_ket = V⁻¹ B      R[ia, kc] = V⁻¹[k, i] (C − A V⁻¹ B)[a, c]
    overlap = det V (e_bra e_ket + g_bra·R g_ket + ¼ Σ W_bra ∘ R W_ket Rᵀ)

with e and g as in `thouless`. Unless the ket's spins are turned, R is diagonal in the spin, and its other blocks are
skipped. Singular pairs are interpolated as in `singular`.
"""

from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import invert_overlap
from nomagic.ansatz.determinants.kernels.singular import find_partners, interpolation_rule, shift_overlap
from nomagic.ansatz.determinants.kernels.turned_pairs import spinor_basis, spinor_order
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, advance, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, transform

_LARGEST_REGULAR = 1e5  # of det V ‖V⁻¹‖⁴, by which rounding error is multiplied
#: Row k interpolates polynomials of degree 2k and 2k + 1.
_NODES, _WEIGHTS = (
    np.array([np.pad(interpolation_rule(count), ((0, 0), (0, LANES - count))) for count in range(2, LANES + 1, 2)])
    .swapaxes(0, 1)
    .copy()
)

#: A spin's index, first electron, electron count, first virtual, and where its singles start.
_Spin = tuple[int, int, int, int, int]
_Frame = tuple[float, Array, Array]  # E, f and W


class _ResidualWork(NamedTuple):
    alpha: int
    turned: bool
    factors: Array  # (T, 2M, 2M): what each turn makes of the overlaps of the spatial orbitals
    squares: Array  # (4, electrons, electrons, LANES): Vᵀ, a copy, and V⁻ᵀ for eight pairs and for neighbours
    values: Array  # (2, 3, LANES): of those two, as `invert_overlap` leaves them
    matrix: Array  # [V B; A C]
    inverse: Array  # V⁻¹
    amplitudes: Array  # (4, electrons, virtuals): z and g, of the bra and of the ket
    particles: Array  # (spin, spin, virtuals, whole lanes): the particles' part of R
    half: Array  # the ket's doubles with one hole transformed
    whole: Array  # and with both
    products: Array


def scratch_bytes(size: int, electrons: tuple[int, int], turned: bool) -> float:
    return 8.0 * sum(_intermediates(size, electrons, turned))


def _intermediates(size: int, electrons: tuple[int, int], turned: bool) -> tuple[int, int]:
    """The lengths of the ket's doubles with one hole transformed, and with both."""
    holes, virtuals = sum(electrons) if turned else max(electrons), size - min(electrons)
    return holes * virtuals * (max(electrons) * virtuals + LANES) + LANES, holes**2 * virtuals * (virtuals + LANES)


class ResidualPairs:
    """One thread's scratch. `action` (T, 2, 2) turns the kets' spins, as in `Turns`."""

    def __init__(self, size: int, electrons: tuple[int, int], action: Array | None) -> None:
        self._electrons, turned = electrons, action is not None
        count, spins = sum(electrons), (spinor_order(size, *electrons) >= size).astype(np.intp)
        virtuals = size - min(electrons)
        width = -(-virtuals // LANES) * LANES
        half, whole = map(np.zeros, _intermediates(size, electrons, turned))
        self._work = _ResidualWork(
            alpha=electrons[0],
            turned=turned,
            factors=(np.eye(2)[None] if action is None else action).swapaxes(1, 2)[:, spins[:, None], spins].copy(),
            squares=empty_aligned(4, count, count, LANES),
            values=np.empty((2, 3, LANES)),
            matrix=np.empty((2 * size, 2 * size)),
            inverse=np.empty((count, count)),
            amplitudes=np.empty((4, count, 2 * size - count)),
            particles=np.zeros((2, 2, virtuals, width)),
            half=half,
            whole=whole,
            products=empty_aligned(3, virtuals * width + LANES),
        )

    def row(self, bra: Frames, kets: Frames, chosen: Array) -> Array:
        """(T, chosen): one bra with the chosen kets. Eight finite numbers must follow the kets' last coupling."""
        left, right = (spinor_basis(basis, *self._electrons)[:, 0] for basis in (bra.basis, kets.basis[chosen]))
        out = np.zeros((len(self._work.factors), len(chosen)))
        _row(self._work, (bra.energy[0], bra.fock[0], bra.coupling[0]), kets, chosen, left @ right.swapaxes(1, 2), out)
        return out


@compiled
def _row(work: _ResidualWork, bra: _Frame, kets: Frames, chosen: Array, overlaps: Array, out: Array) -> None:
    """Eight pairs share an inversion, and so do the neighbours of a singular one. The rest goes pair by pair."""
    given, destroyed, inverses, node_inverses = work.squares[0], work.squares[1], work.squares[2], work.squares[3]
    count, turns, own, nodes = len(given), len(out), work.values[0], work.values[1]
    for job in range(out.size):
        at, turn, lane = job // turns, job % turns, job % LANES
        if lane == 0:
            for ahead in range(LANES):
                its_at, its_turn = divmod(min(job + ahead, out.size - 1), turns)
                for i in range(count):
                    for k in range(count):
                        value = work.factors[its_turn, i, k] * overlaps[its_at, i, k]
                        given[k, i, ahead] = destroyed[k, i, ahead] = value
            invert_overlap(count, address(destroyed, 0), count * LANES, address(inverses, 0), address(own, 0), True)
        ket = (kets.energy[chosen[at]], kets.fock[chosen[at]], kets.coupling[chosen[at]])
        pair, determinant, norm = (work, bra, ket, overlaps[at], turn), own[0, lane], own[2, lane]
        if norm < 1e12 and abs(determinant) * norm**2 < _LARGEST_REGULAR:
            out[turn, at] = determinant * _regular(*pair, inverses, lane)
            continue
        matters, partners = find_partners(given, lane, count if work.turned else work.alpha)
        if not matters:
            continue
        degree = 0
        for partner in partners:
            degree += partner >= 0
        shift_overlap(given, lane, partners, _NODES[degree // 2], destroyed)
        invert_overlap(count, address(destroyed, 0), count * LANES, address(node_inverses, 0), address(nodes, 0), True)
        for node in range(degree // 2 * 2 + 2):
            out[turn, at] += _WEIGHTS[degree // 2, node] * nodes[0, node] * _regular(*pair, node_inverses, node)


@compiled
def _regular(
    work: _ResidualWork, bra: _Frame, ket: _Frame, overlaps: Array, turn: int, inverses: Array, lane: int
) -> float:
    """The overlap over det V, with V⁻ᵀ from a lane of `inverses`. C in `matrix` becomes the particles' part of R."""
    alpha, turned, factors, _, _, matrix, inverse, amplitudes, particles, _, _, _ = work
    count, virtuals, size = amplitudes.shape[1], amplitudes.shape[2], len(matrix) // 2
    z_bra, z_ket, g_bra, g_ket = amplitudes[0], amplitudes[1], amplitudes[2], amplitudes[3]
    for p in range(2 * size):
        for q in range(2 * size):
            matrix[p, q] = factors[turn, p, q] * overlaps[p, q]
    for k in range(count):
        for i in range(count):
            inverse[k, i] = inverses[i, k, lane]
    for i in range(count):
        for a in range(virtuals):
            left = right = 0.0
            for k in range(count):
                left += matrix[count + a, k] * inverse[k, i]
                right += inverse[i, k] * matrix[k, count + a]
            z_bra[i, a], z_ket[i, a] = left, right
    total = _contract(bra, z_bra, g_bra, alpha, size, turned) * _contract(ket, z_ket, g_ket, alpha, size, turned)
    for a in range(virtuals):
        row = matrix[count + a]
        for k in range(count):
            factor = row[k]
            if factor != 0:
                for c in range(virtuals):
                    row[count + c] -= factor * z_ket[k, c]
    for k in range(count):
        for a in range(virtuals):
            left = right = 0.0
            for i in range(count):
                left += inverse[k, i] * g_bra[i, a]
            for c in range(virtuals):
                right += matrix[count + a, count + c] * g_ket[k, c]
            total += left * right

    spins = ((0, 0, alpha, 0, 0), (1, alpha, count - alpha, size - alpha, alpha * (size - alpha)))
    for left_spin, _, left_count, left_first, _ in spins:
        for right_spin, _, right_count, right_first, _ in spins:
            for a in range(size - left_count):
                for c in range(size - right_count):
                    particles[left_spin, right_spin, a, c] = matrix[count + left_first + a, count + right_first + c]
    for first, second in ((0, 0), (0, 1), (1, 1)):
        _transform_holes(work, ket[2], spins[first], spins[second])
        total += _meet_doubles(work, bra[2], spins, first, second)
    return total


@compiled
def _contract(frame: _Frame, z: Array, g: Array, alpha: int, size: int, turned: bool) -> float:
    """Fill g = f + W z, and return e. Both z and g are (electrons, virtuals), over both spins."""
    energy, fock, coupling = frame
    count, up, down = len(z), size - alpha, size - len(z) + alpha
    twice, row = 0.0, 0
    for i in range(count):
        for a in range(up + down):
            g[i, a] = 0.0
        for a in range(0 if i < alpha else up, up if i < alpha else up + down):
            slope, weights = fock[row], address(coupling, row * len(fock))
            for j in range(count):
                own, virtuals = address(z, j * (up + down) + (0 if j < alpha else up)), up if j < alpha else down
                for b in range(virtuals):
                    slope += weights[b] * own[b]
                if turned and (i < alpha) != (j < alpha):
                    flipped, amplitude = address(g, i * (up + down) + (0 if j < alpha else up)), z[j, a]
                    for b in range(virtuals):
                        flipped[b] -= weights[b] * amplitude
                weights = advance(weights, virtuals)
            g[i, a] = slope
            twice += fock[row] * z[i, a]
            row += 1
        for a in range(up + down):
            twice += g[i, a] * z[i, a]
    return energy + twice / 2


@compiled
def _transform_holes(work: _ResidualWork, coupling: Array, first: _Spin, second: _Spin) -> None:
    """whole[i, j, c, d] = Σ V⁻¹[k, i] V⁻¹[l, j] W[kc, ld], for one block of the ket's doubles.

    Rows of d are read in whole lanes, so each ends with numbers that mean nothing. They later meet zeros.
    """
    inverse, half, whole, width = work.inverse, work.half, work.whole, work.particles.shape[3]
    count, singles, size = len(inverse), len(coupling), len(work.matrix) // 2
    (_, k0, ks, _, row), (_, l0, ls, _, column) = first, second
    i0, j0, rows, columns = (0, 0, count, count) if work.turned else (k0, l0, ks, ls)
    cs, ds = size - ks, size - ls
    run = (ls * ds + LANES - 1) // LANES * LANES
    left, right = address(inverse, k0 * count + i0), address(inverse, l0 * count + j0)
    for c in range(cs):
        for x in range(0, run, LANES):
            source = address(coupling, (row + c) * singles + column + x)
            transform(rows, ks, left, 1, count, source, cs * singles, address(half, c * run + x), cs * run)
    for i in range(rows):
        for c in range(cs):
            for d in range(0, ds, LANES):
                source = address(half, (i * cs + c) * run + d)
                target = address(whole, (i * columns * cs + c) * width + d)
                transform(columns, ls, right, 1, count, source, ds, target, cs * width)


@compiled
def _meet_doubles(work: _ResidualWork, coupling: Array, spins: tuple[_Spin, _Spin], first: int, second: int) -> float:
    """The bra's doubles with what `_transform_holes` left, by pairs of holes. Each side transforms one particle."""
    turned, particles, whole, products = work.turned, work.particles, work.whole, work.products
    singles, count, size, width = len(coupling), len(work.inverse), len(work.matrix) // 2, particles.shape[3]
    block, cs, ds = particles.shape[2] * width, size - spins[first][2], size - spins[second][2]
    i0, j0, rows, columns = (0, 0, count, count)
    if not turned:
        i0, j0, rows, columns = spins[first][1], spins[second][1], spins[first][2], spins[second][2]
    if spins[first][2] == 0 or spins[second][2] == 0:
        return 0.0
    from_bra, from_ket, total = address(products, 0), address(products, products.shape[1]), splat(0.0)
    for i in range(i0, i0 + rows):
        for j in range(j0, j0 + columns):
            spin_i, first_i, count_i, _, singles_i = spins[0] if i < spins[0][2] else spins[1]
            spin_j, first_j, count_j, _, singles_j = spins[0] if j < spins[0][2] else spins[1]
            if i >= j and (spin_i == spin_j or first == second):
                continue
            doubles = address(whole, ((i - i0) * columns + j - j0) * cs * width)
            if turned and first != second:
                direct, exchanged = doubles, address(whole, (j * columns + i) * cs * width)
                doubles = address(products, 2 * products.shape[1])
                for x in range(0, cs * width, LANES):
                    store(doubles, x, load(direct, x) - load(exchanged, x))
            a_count, b_count = size - count_i, size - count_j
            own = address(
                coupling, (singles_i + (i - first_i) * a_count) * singles + singles_j + (j - first_j) * b_count
            )
            left = address(particles, (2 * spin_i + first) * block)
            right = address(particles, (2 * spin_j + second) * block)
            weight = splat(0.5 if spin_i == spin_j and first == second else 1.0)
            for d in range(0, ds, LANES):
                transform(a_count, b_count, own, singles, 1, advance(right, d), width, from_bra, LANES)
                transform(a_count, cs, left, width, 1, advance(doubles, d), width, from_ket, LANES)
                for x in range(0, a_count * LANES, LANES):
                    total = fma(weight * load(from_bra, x), load(from_ket, x), total)
    store(from_bra, 0, total)
    result = 0.0
    for lane in range(LANES):
        result += from_bra[lane]
    return result
