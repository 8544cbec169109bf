"""Density matrices of a sum of orthonormal determinants `orbitals` (N, electrons, M), in PySCF's conventions."""

from collections.abc import Iterator

import numpy as np

from nomagic.ansatz.determinants import singular
from nomagic.ansatz.determinants.elements import DeterminantBras
from nomagic.ansatz.determinants.spin import spin_square_kernel
from nomagic.arrays import Array

_TILE_NUMBERS = 4e6


def one_particle(orbitals: Array, alpha: int, coefficients: Array) -> tuple[Array, Array]:
    """For states as columns of `coefficients`: <k|a†_p a_q|0> and <k|S²|k>, shaped (states, 2, M, M) and (states,).

    a†_p a_q changes a ket's orbitals linearly, so its elements follow from the derivative of the overlap.
    """
    count, electrons, size = orbitals.shape
    kernel = spin_square_kernel(size, (alpha, electrons - alpha))
    kets = orbitals.reshape(count, -1)
    densities, spins = np.zeros((coefficients.shape[1], 2, size, size)), np.zeros(coefficients.shape[1])
    tile = max(2, int(_TILE_NUMBERS / (count * kernel.slopes)))
    for start in range(0, count, tile):
        left = coefficients[start : start + tile]
        elements = DeterminantBras(kernel, kets[start : start + tile]).evaluate(kets, gradient=True)
        spins += (left * (elements.hamiltonian @ coefficients)).sum(axis=0)
        for density, bra in zip(densities, left.T, strict=True):
            weights = np.outer(bra, coefficients[:, 0])
            slopes = elements.gradient(0 * weights, weights).reshape(orbitals.shape)
            for spin, rows in enumerate((slice(0, alpha), slice(alpha, None))):
                density[spin] += np.tensordot(slopes[:, rows], orbitals[:, rows], axes=((0, 1), (0, 1)))
    return densities, spins


def two_particle(
    orbitals: Array, alpha: int, coefficients: Array, bases: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Γ[p, q, r, s] = <a†_p a†_r a_s a_q> for αα, αβ and ββ, over the columns of each spin's matrix in `bases`."""
    sizes = [basis.shape[1] for basis in bases]
    blocks = ((0, 0), (0, 1), (1, 1))
    sums = [np.zeros((sizes[left] ** 2, sizes[right] ** 2)) for left, right in blocks]
    for weights, bras, kets in _regular_pairs(orbitals, alpha, coefficients):
        transitions = []
        for rows, basis in zip((slice(0, alpha), slice(alpha, None)), bases, strict=True):
            overlap = kets[:, rows] @ bras[:, rows].swapaxes(1, 2)
            weights = weights * np.linalg.det(overlap)
            transition = (bras[:, rows] @ basis).swapaxes(1, 2) @ np.linalg.solve(overlap, kets[:, rows] @ basis)
            transitions.append(transition.reshape(len(weights), -1))
        for total, (left, right) in zip(sums, blocks, strict=True):
            total += (transitions[left].T * weights) @ transitions[right]
    results = []
    for left, right in blocks:
        half = sums.pop(0).reshape(sizes[left], sizes[left], sizes[right], sizes[right])
        if left == right:
            half = half - half.transpose(0, 3, 2, 1)
        results.append(half + half.transpose(1, 0, 3, 2))
    return results[0], results[1], results[2]


def _regular_pairs(orbitals: Array, alpha: int, coefficients: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of (weight, bra, ket) over half of all pairs, each singular pair replaced by its regular neighbours."""
    all_bras, all_kets = np.triu_indices(len(orbitals))
    batch = max(64, int(_TILE_NUMBERS / orbitals.shape[2] ** 2 / len(singular.NODES)))
    for start in range(0, len(all_bras), batch):
        bra, ket = all_bras[start : start + batch], all_kets[start : start + batch]
        weights = coefficients[bra] * coefficients[ket] * np.where(bra == ket, 0.5, 1.0)
        bras, kets = np.ascontiguousarray(orbitals[bra]), np.ascontiguousarray(orbitals[ket])
        regular = np.ones(len(bra), dtype=bool)
        for rows in (slice(0, alpha), slice(alpha, None)):
            values = np.linalg.svdvals(kets[:, rows] @ bras[:, rows].swapaxes(1, 2))
            regular &= (values > singular.SMALLEST_REGULAR).all(axis=1)
        if regular.any():
            yield weights[regular], bras[regular], kets[regular]
        neighbours, matters = np.empty((len(bra), *orbitals.shape[1:], len(singular.NODES))), ~regular
        scratch = np.empty((orbitals.shape[1],) * 2), np.empty((2, orbitals.shape[1]), dtype=np.intp)
        for pair in np.flatnonzero(matters):
            matters[pair] = singular.regular_neighbours(bras[pair], kets[pair], alpha, neighbours[pair], *scratch)
        if matters.any():
            yield (
                np.outer(weights[matters], singular.WEIGHTS).ravel(),
                np.repeat(bras[matters], len(singular.NODES), axis=0),
                np.moveaxis(neighbours[matters], 3, 1).reshape(-1, *orbitals.shape[1:]),
            )
