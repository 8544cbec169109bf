"""The Hamiltonian as seen from one determinant: all that its matrix elements with any other determinant need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address
from nomagic.runtime.small_matrices import empty_aligned, transform


class Frames(NamedTuple):
    """Frames of B determinants. X counts single excitations (i, a), those of alpha spin first."""

    basis: Array  # (B, 2, M, M): for each spin, the occupied orbitals as rows, then the virtual ones
    energy: Array  # (B,)
    fock: Array  # (B, X): f[ia]
    coupling: Array  # (B, X, X): W[ia, jb] = <ab||ij>


#: Fills the frames of the orthonormal determinants (B, electrons, M) for one operator.
FrameBuilder = Callable[[Array, Frames], None]


class Panels(NamedTuple):
    """Two-electron integrals in the order in which `build_frames` streams them."""

    values: Array  # (T, blocks, r, p, LANES): (pq|rs), with the pairs q ≥ s spread over blocks and lanes
    electrons: Array  # (T, 4): tensor T acts between electrons [0]:[1] (in pq) and [2]:[3] (in rs)


def pack_panels(tensors: list[tuple[Array, range, range]]) -> Panels:
    """Reorder tensors (pq|rs), each given with the electrons that it acts between."""
    size = len(tensors[0][0])
    q, s = np.tril_indices(size)
    values = empty_aligned(len(tensors), -(-len(q) // LANES), size, size, LANES)
    for target, (tensor, _, _) in zip(values, tensors, strict=True):
        for block, panel in enumerate(target):
            chosen = np.minimum(np.arange(block * LANES, (block + 1) * LANES), len(q) - 1)
            panel[...] = tensor[:, q[chosen], :, s[chosen]].T
    electrons = [(left.start, left.stop, right.start, right.stop) for _, left, right in tensors]
    return Panels(values, np.array(electrons, dtype=np.intp))


def build_frames(orbitals: Array, alpha: int, one_body: Array, panels: Panels, frames: Frames) -> None:
    """Fill `frames` for `orbitals` (B, electrons, M), whose first `alpha` rows have alpha spin."""
    _, electrons, size = orbitals.shape
    width = -(-(size - min(alpha, electrons - alpha) + 1) // LANES) * LANES
    scratch = (
        empty_aligned(size, electrons, LANES),
        empty_aligned(electrons, electrons, panels.values.shape[1] * LANES),
        empty_aligned(electrons, size, width),
        empty_aligned(size, size),
        empty_aligned(size, width),
        empty_aligned(width, width),
    )
    scratch[2].fill(0.0)
    _build(orbitals, alpha, one_body, panels, frames, scratch)


def fill_bases(orbitals: Array, alpha: int, frames: Frames) -> None:
    """Fill `frames.basis` alone."""
    residual = np.empty(orbitals.shape[2])
    for own, basis in zip(orbitals, frames.basis, strict=True):
        _complete_basis(own, 0, alpha, basis[0], residual)
        _complete_basis(own, alpha, len(own) - alpha, basis[1], residual)


def antisymmetrize(coupling: Array, size: int, electrons: tuple[int, int]) -> None:
    """From (ia|jb) to W: take the exchange from the blocks of equal spins."""
    start = 0
    for count in electrons:
        virtuals = size - count
        for i in range(count):
            strip = coupling[start + i * virtuals : start + (i + 1) * virtuals, start : start + count * virtuals]
            strip -= strip.reshape(virtuals, count, virtuals).T.reshape(strip.shape)
        start += count * virtuals


@compiled
def _complete_basis(orbitals: Array, first: int, count: int, basis: Array, residual: Array) -> None:
    """Extend `count` orthonormal rows of `orbitals` to an orthogonal matrix, by pivoted Cholesky of 1 − projector."""
    size = len(basis)
    for p in range(size):
        residual[p] = 1.0
    for row in range(size):
        if row < count:
            for p in range(size):
                basis[row, p] = orbitals[first + row, p]
        else:
            pivot = 0
            for p in range(size):
                basis[row, p] = 0.0
                if residual[p] > residual[pivot]:
                    pivot = p
            scale = 1.0 / np.sqrt(residual[pivot])
            basis[row, pivot] = scale
            for earlier in range(row):
                weight = basis[earlier, pivot] * scale
                for p in range(size):
                    basis[row, p] -= weight * basis[earlier, p]
        for p in range(size):
            residual[p] -= basis[row, p] ** 2


@compiled
def _transform_occupied(orbitals: Array, values: Array, electrons: Array, quarter: Array, half: Array) -> None:
    """half[i, j, q ≥ s] = (iq|js). Both steps act on one panel while it is in the cache."""
    count, size = orbitals.shape
    blocks, pairs = values.shape[1], half.shape[2]
    for tensor in range(len(values)):
        i0, i1, j0, j1 = electrons[tensor, 0], electrons[tensor, 1], electrons[tensor, 2], electrons[tensor, 3]
        left, right = address(orbitals, i0 * size), address(orbitals, j0 * size)
        for block in range(blocks):
            for r in range(size):
                panel = address(values, ((tensor * blocks + block) * size + r) * size * LANES)
                transform(i1 - i0, size, left, size, 1, panel, LANES, address(quarter, (r * count + i0) * LANES), LANES)
            for i in range(i0, i1):
                target = address(half, (i * count + j0) * pairs + block * LANES)
                transform(j1 - j0, size, right, size, 1, address(quarter, i * LANES), count * LANES, target, pairs)


@compiled
def _unpack_pair(half: Array, i: int, j: int, same_spin: bool, pair: Array) -> None:
    """pair[q, s] = (iq|js), less (is|jq) for equal spins."""
    packed = 0
    for q in range(len(pair)):
        for s in range(q + 1):
            lower, upper = half[i, j, packed], half[j, i, packed]
            pair[q, s] = lower - upper if same_spin else lower
            pair[s, q] = upper - lower if same_spin else upper
            packed += 1


@compiled
def _build(
    orbitals: Array, alpha: int, one_body: Array, panels: Panels, frames: Frames, scratch: tuple[Array, ...]
) -> None:
    """targets[i] holds, as columns, electron i's virtual orbitals and then its own orbital.

    Transforming a pair (i, j) with them gives its block of W, bordered by its share of the Fock block and the energy.
    """
    basis, energy, fock, coupling = frames
    quarter, half, targets, pair, partial, block = scratch
    (_, count, size), width = orbitals.shape, len(block)
    virtuals = (size - alpha, size - count + alpha)
    for bra in range(len(orbitals)):
        own, f, w = orbitals[bra], fock[bra], coupling[bra]
        _complete_basis(own, 0, alpha, basis[bra, 0], pair[0])
        _complete_basis(own, alpha, count - alpha, basis[bra, 1], pair[0])
        _transform_occupied(own, panels.values, panels.electrons, quarter, half)
        total, row = 0.0, 0
        for i in range(count):
            spin = 0 if i < alpha else 1
            rows = virtuals[spin]
            for a in range(rows):
                f[row + a] = 0.0
                for b in range(rows):
                    w[row + a, row + b] = 0.0
            for p in range(size):
                applied = 0.0
                for q in range(size):
                    applied += one_body[spin, p, q] * own[i, q]
                total += own[i, p] * applied
                targets[i, p, rows] = own[i, p]
                for a in range(rows):
                    targets[i, p, a] = basis[bra, spin, size - rows + a, p]
                    f[row + a] += targets[i, p, a] * applied
            column = 0
            for j in range(i):
                columns = virtuals[0 if j < alpha else 1]
                _unpack_pair(half, i, j, (j < alpha) == (i < alpha), pair)
                for lane in range(0, columns + 1, LANES):
                    left, right = address(targets, i * size * width), address(targets, j * size * width + lane)
                    transform(size, size, address(pair, 0), size, 1, right, width, address(partial, lane), width)
                    transform(
                        rows + 1, size, left, 1, width, address(partial, lane), width, address(block, lane), width
                    )
                total += block[rows, columns]
                for b in range(columns):
                    f[column + b] += block[rows, b]
                for a in range(rows):
                    f[row + a] += block[a, columns]
                    target, mirror = address(w, (row + a) * len(w) + column), address(w, column * len(w) + row + a)
                    for b in range(columns):
                        target[b] = mirror[b * len(w)] = block[a, b]
                column += columns
            row += rows
        energy[bra] = total
