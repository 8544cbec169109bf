"""Elements between a sum of real determinants and a batch of complex walkers.

Walkers are `alpha` (W, M, n_α) and `beta` (W, M, n_β), with orbitals as columns. If the walkers have a higher S_z than
the determinants, those are rotated by 90° in spin space: a walker of pure spin then sees only their part with
that spin. Both are then determinants of spinors, in one block of 2M rows.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras, Kernel
from nomagic.monte_carlo.complex_lanes import eliminate, join, multiply_rows, scale, split
from nomagic.runtime.lanes import LANES
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.native import empty_aligned
from nomagic.runtime.threads import share_out

_TILE_BYTES = 1.5e6
_SINGULAR = 1e12  # Σ 1/|pivot|². The energy loses one digit for each hundredfold.
# Every element is a polynomial in t for the walker φ + tR, so its mean over a circle of t is its value at t = 0.
_CIRCLE = 0.02 * np.exp(2j * np.pi * np.arange(LANES) / LANES)

#: From a tile of determinants, their weights c <D|φ> and their inverse overlaps, to arrays that end in the walkers.
_Terms = Callable[[slice, Array, list[Array], list[Array]], list[Array]]


class MixedElements:
    """`rows` (K, electrons, M) are orthonormal determinants with `integrals.electrons`; walkers have `electrons`."""

    def __init__(self, integrals: Integrals, coefficients: Array, rows: Array, electrons: tuple[int, int]) -> None:
        self._integrals, self._coefficients, self._rows = integrals, coefficients, rows
        self._spin_rotated = electrons != integrals.electrons
        self._bras = self._blocks(*np.split(rows, integrals.electrons[:1], axis=1))

    def overlap(self, alpha: Array, beta: Array) -> Array:
        """(W,): <Ψ|φ> = Σ_k c_k det(D_k φ), with one such determinant for each spin."""
        return self._sum(None, alpha, beta)[0]

    def overlap_gradient(self, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        """<Ψ|φ>, and its derivatives by `alpha` and by `beta`, which have their shapes."""
        overlap, *blocks = self._sum(self._gradient_terms, alpha, beta)
        if self._spin_rotated:
            _, size, count = alpha.shape
            blocks = [blocks[0][:, :size, :count], blocks[0][:, size:, count:]]
        return overlap, blocks[0], blocks[1]

    def energy(self, alpha: Array, beta: Array) -> tuple[Array, Array]:
        """<Ψ|φ> and <Ψ|H|φ>, each (W,)."""
        self._frame(0)  # builds those that are kept, before the threads ask for them
        overlap, element = self._sum(self._energy_terms, alpha, beta)
        return overlap, element

    def _blocks(self, alpha: Array, beta: Array) -> list[Array]:
        if not self._spin_rotated:
            return [np.ascontiguousarray(alpha), np.ascontiguousarray(beta)]
        return [np.block([[alpha, alpha], [-beta, beta]]) / np.sqrt(2)]

    def _sum(self, terms: _Terms | None, alpha: Array, beta: Array) -> list[Array]:
        totals, singular = self._sum_regular(terms, alpha, beta)
        if terms is not None and singular.any():
            rng, moved = np.random.default_rng(0), []
            for spin in (alpha[singular], beta[singular]):
                direction = rng.standard_normal(spin.shape[1:]) * np.linalg.norm(spin, axis=1, keepdims=True)
                moved.append(np.concatenate([spin + t * direction / np.sqrt(spin.shape[1]) for t in _CIRCLE]))
            for total, around in zip(totals, self._sum_regular(terms, *moved)[0], strict=True):
                total[singular] = np.mean(np.split(around, len(_CIRCLE)), axis=0)
        return totals

    def _sum_regular(self, terms: _Terms | None, alpha: Array, beta: Array) -> tuple[list[Array], Array]:
        """The sums over the determinants, and the walkers for which they are unusable."""
        count, spins = len(alpha), [alpha, beta]
        if self._spin_rotated:
            spins = [np.block([[alpha, np.zeros(beta.shape)], [np.zeros(alpha.shape), beta]])]
        padded = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
        kets = [split(spin[padded].transpose(1, 2, 0)) for spin in spins]
        pair_bytes = 16 * sum(bras.shape[1] ** 2 for bras in self._bras)
        tile = max(1, int(_TILE_BYTES / max(pair_bytes * len(padded), 1)))
        parts: dict[int, list[Array]] = {}

        def task(start: int, stop: int) -> None:
            for first in range(start, stop, tile):
                sums = self._sum_tile(terms, slice(first, min(first + tile, stop)), kets)
                parts[start] = [a + b for a, b in zip(parts[start], sums, strict=True)] if first > start else sums

        work = len(self._rows) * count * pair_bytes * alpha.shape[1]
        share_out(task, len(self._rows), work / 8)
        smallness, *totals = (reduce(np.add, sums) for sums in zip(*(parts[at] for at in sorted(parts)), strict=True))
        longest = np.max([(abs(spin) ** 2).sum(axis=1).max(axis=1, initial=0) for spin in spins], axis=0)
        totals = [np.moveaxis(total if np.iscomplexobj(total) else join(total), -1, 0)[:count] for total in totals]
        return totals, ~(smallness[:count] < _SINGULAR / np.maximum(longest, 1e-10))

    def _sum_tile(self, terms: _Terms | None, tile: slice, kets: list[Array]) -> list[Array]:
        inverses = [_apply(bras[tile], ket) for bras, ket in zip(self._bras, kets, strict=True)]
        weights, smallness = self._coefficients[tile, None], np.zeros(kets[0].shape[-1])
        for matrices in inverses:
            determinants, small = eliminate(matrices, invert=terms is not None)
            weights, smallness = weights * determinants, smallness + small
        return [smallness, weights.sum(axis=0), *(terms(tile, weights, inverses, kets) if terms else ())]

    def _gradient_terms(self, tile: slice, weights: Array, inverses: list[Array], kets: list[Array]) -> list[Array]:
        factors, gradients = split(weights), []
        for bras, inverse, ket in zip(self._bras, inverses, kets, strict=True):
            scale(inverse, factors)
            rows = bras[tile].reshape(-1, len(ket))
            gradients.append((rows.T @ inverse.reshape(len(rows), ket[0].size)).reshape(ket.shape))
        return gradients

    def _energy_terms(self, tile: slice, weights: Array, inverses: list[Array], kets: list[Array]) -> list[Array]:
        """With the walker as exp(Z)|D>, the local energy of D is E + f·Z + ½ Z·W·Z."""
        total = np.zeros(weights.shape[1], dtype=complex)
        for at, index in enumerate(range(tile.start, tile.stop)):
            basis, energy, fock, coupling = self._frame(index)
            empty = self._blocks(*(rows[None, n:] for rows, n in zip(basis, self._integrals.electrons, strict=True)))
            amplitudes = []
            for rows, inverse, ket in zip(empty, inverses, kets, strict=True):
                amplitudes.append(z := np.empty((1, ket.shape[1], rows.shape[1], *ket.shape[2:])))
                multiply_rows(inverse[at : at + 1], _apply(rows, ket), z)
            total += weights[at] * (energy + self._excitation_energy(fock, coupling, [z[0] for z in amplitudes]))
        return [total]

    def _excitation_energy(self, fock: Array, coupling: Array, amplitudes: list[Array]) -> Array:
        flips: Array | float = 0.0
        if self._spin_rotated:
            (z,), (up, down) = amplitudes, self._integrals.electrons
            holes = self._integrals.size - up, self._integrals.size - down
            amplitudes = [z[:up, : holes[0]], z[up:, holes[0] :]]
            # An alpha and a beta electron can also trade their new orbitals.
            mixed = coupling[: up * holes[0], up * holes[0] :].reshape(up, holes[0], down, holes[1])
            traded = np.tensordot(mixed, z[up:, : holes[0]], axes=((2, 1), (0, 1)))
            flips = _dot(_flatten(z[:up, holes[0] :]), _flatten(traded))
        z = np.concatenate([_flatten(block) for block in amplitudes])
        columns = z.reshape(len(z), 2 * z.shape[2])
        return join((fock @ columns).reshape(2, -1)) + _dot(z, (coupling @ columns).reshape(z.shape)) / 2 - flips

    def _frame(self, index: int) -> tuple[Array, ...]:
        frames = self._kept_frames
        if index >= len(frames.energy):
            frames, index = DeterminantBras(self._kernel, self._rows[index : index + 1]).all_frames(), 0
        return tuple(array[index] for array in frames)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._integrals.size, self._integrals.electrons, self._integrals.frame_builder())

    @cached_property
    def _kept_frames(self) -> Frames:
        fitting = int(0.8 * spare_bytes() / (self._kernel.frame_bytes + 16 * self._integrals.size**2))
        return DeterminantBras(self._kernel, self._rows[:fitting]).all_frames()


def _apply(rows: Array, ket: Array) -> Array:
    """(K, r, n, 2, W), from `rows` (K, r, M) and `ket` (M, n, 2, W)."""
    out, flat = empty_aligned(*rows.shape[:2], *ket.shape[1:]), rows.reshape(-1, len(ket))
    np.matmul(flat, ket.reshape(len(ket), ket[0].size), out=out.reshape(len(flat), ket[0].size))
    return out


def _flatten(block: Array) -> Array:
    return block.reshape(-1, *block.shape[2:])


def _dot(left: Array, right: Array) -> Array:
    (real, one_way), (other_way, imaginary) = np.einsum("xaw,xbw->abw", left, right)
    return real - imaginary + 1j * (one_way + other_way)
