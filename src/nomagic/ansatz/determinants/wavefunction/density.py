"""Density matrices of a sum of orthonormal determinants `orbitals` (N, electrons, M), in PySCF's conventions."""

from collections.abc import Iterator

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.kernels import singular
from nomagic.ansatz.determinants.kernels.blocks import KetRotations
from nomagic.ansatz.determinants.kernels.choice import spin_square_kernel
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras
from nomagic.runtime.mpi import on_all

_TILE_NUMBERS, _WORTH_RANKS = 4e6, 2e5
_SAME, _UNUSED = 1e-11, 1e-14


def one_particle(
    bras: Array, kets: Array, alpha: int, weights: tuple[Array, Array], rotations: KetRotations | None = None
) -> tuple[Array, Array]:
    """Between the states with the coefficients `weights`: <a†_p a_q> as (2, M, M), and <S²> for each spin rotation.

    `alpha` counts the bras' alpha orbitals. a†_p a_q changes a ket's orbitals linearly, so its elements follow from
    the derivative of the overlap. With `rotations`, only the sum of the two matrices means anything.
    """
    if len(bras) * kets.size < _WORTH_RANKS:
        return _one_particle_share(0, 1, bras, kets, alpha, weights, rotations)
    densities, spin_squares = zip(*on_all(_one_particle_share, bras, kets, alpha, weights, rotations), strict=True)
    return np.sum(densities, axis=0), np.sum(spin_squares, axis=0)


def _one_particle_share(
    rank: int,
    ranks: int,
    bras: Array,
    kets: Array,
    alpha: int,
    weights: tuple[Array, Array],
    rotations: KetRotations | None,
) -> tuple[Array, Array]:
    bras, weights = np.array_split(bras, ranks)[rank], (np.array_split(weights[0], ranks)[rank], weights[1])
    count, electrons, size = kets.shape
    kernel = spin_square_kernel(size, (alpha, electrons - alpha))
    densities, spin_square = np.zeros((2, size, size)), np.zeros(1 if rotations is None else len(rotations.action))
    tile = max(2, int(_TILE_NUMBERS / (count * kernel.slopes(rotations))))
    for start in range(0, len(bras), tile):
        left, right = weights[0][start : start + tile], weights[1]
        elements = DeterminantBras(kernel, bras[start : start + tile]).evaluate(
            kets, gradient=True, ket_rotations=rotations
        )
        spin_square += (left @ elements.hamiltonian).reshape(-1, count) @ right
        slopes = elements.gradient(np.zeros((len(left), count)), np.outer(left, right)).reshape(kets.shape)
        for spin, rows in enumerate((slice(0, alpha), slice(alpha, None))):
            densities[spin] += np.tensordot(slopes[:, rows], kets[:, rows], axes=((0, 1), (0, 1)))
    return densities, spin_square


def two_particle(
    orbitals: Array, alpha: int, coefficients: Array, bases: tuple[Array, Array], independent: int
) -> tuple[Array, Array, Array]:
    """Γ[p, q, r, s] = <a†_p a†_r a_s a_q> for αα, αβ and ββ, over the columns of each spin's matrix in `bases`."""
    sizes = [basis.shape[1] for basis in bases]
    blocks = ((0, 0), (0, 1), (1, 1))
    sums = [np.zeros((sizes[left] ** 2, sizes[right] ** 2)) for left, right in blocks]
    for weights, bras, kets in _regular_pairs(orbitals, orbitals, alpha, coefficients, independent):
        transitions = []
        for rows, basis in zip((slice(0, alpha), slice(alpha, None)), bases, strict=True):
            overlap = kets[:, rows] @ bras[:, rows].mT
            weights = weights * np.linalg.det(overlap)
            transition = (bras[:, rows] @ basis).mT @ np.linalg.solve(overlap, kets[:, rows] @ basis)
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


def rotated_two_particle(
    orbitals: Array, alpha: int, coefficients: Array, action: Array, factors: Array, basis: Array, independent: int
) -> Array:
    """Γ[p, q, r, s] over the columns of `basis`, for kets with the spin rotations `action` (T, 2, 2).

    `factors` (T, σ, τ, σ', τ') are the `SpinRotations.wigner_eckart_factors` of a real, symmetric spin operator.
    """
    (_, electrons, size), columns = orbitals.shape, basis.shape[1]
    direct, exchange = np.zeros((2, columns**2, columns**2))
    for rotation, factor in zip(action, factors, strict=True):
        spinors = _spinors(orbitals, alpha, np.eye(2)), _spinors(orbitals, alpha, rotation)
        for weights, bras, kets in _regular_pairs(*spinors, electrons, coefficients, independent):
            overlap = kets @ bras.mT
            weights = weights * np.linalg.det(overlap)
            left, right = ((rows.reshape(-1, size) @ basis).reshape(len(rows), electrons, -1) for rows in (bras, kets))
            transition = (left.mT @ np.linalg.solve(overlap, right)).reshape(-1, 2, columns, 2, columns)
            transition = transition.transpose(1, 3, 0, 2, 4).reshape(4, len(weights), -1)
            for total, pairing in ((direct, factor), (exchange, factor.transpose(0, 3, 2, 1))):
                first, values, second = np.linalg.svd(pairing.reshape(4, 4))
                for term in np.flatnonzero(values > 1e-13):
                    bra_side, ket_side = np.tensordot([first[:, term], second[term]], transition, axes=1)
                    total += (bra_side.T * (values[term] * weights)) @ ket_side
    half = direct.reshape((columns,) * 4) - exchange.reshape((columns,) * 4).transpose(0, 3, 2, 1)
    return half + half.transpose(1, 0, 3, 2)


def site_pairs(
    bras: Array, kets: Array, alpha: int, weights: tuple[Array, Array], action: Array, rotation_weights: Array
) -> Array:
    """(2, M, M): Γ[i, i, j, j] and Γ[i, j, j, i], summed over spins, between two sums, with the kets rotated."""
    _, electrons, size = kets.shape
    total, (bra, ket) = np.zeros((2, size, size)), np.divmod(np.arange(len(bras) * len(kets)), len(kets))
    for rotation, share in zip(action, rotation_weights, strict=True):
        spinors = _spinors(bras, alpha, np.eye(2)), _spinors(kets, alpha, rotation)
        for weight, left, right in _regular(*spinors, electrons, bra, ket, share * weights[0][bra] * weights[1][ket]):
            overlap = right @ left.mT
            weight = weight * np.linalg.det(overlap)
            d = (left.mT @ np.linalg.solve(overlap, right)).reshape(-1, 2, size, 2, size)
            on_site, hops = np.einsum("nsiti->nsti", d), d[:, 0, :, 0] + d[:, 1, :, 1]
            charges = on_site[:, 0, 0] + on_site[:, 1, 1]
            total[0] += (charges.T * weight) @ charges - np.einsum("n,nsitj,ntjsi->ij", weight, d, d)
            same_site = np.einsum("n,nsti,ntsj->ij", weight, on_site, on_site, optimize=True)
            total[1] += np.tensordot(weight, hops * hops.mT, 1) - same_site
    return total


def _spinors(orbitals: Array, alpha: int, rotation: Array) -> Array:
    spins = (np.arange(orbitals.shape[1]) >= alpha).astype(int)
    return (rotation[spins][:, :, None] * orbitals[:, :, None]).reshape(*orbitals.shape[:2], -1)


def _regular_pairs(
    orbitals: Array, rotated: Array, alpha: int, coefficients: Array, independent: int
) -> Iterator[tuple[Array, Array, Array]]:
    """`_regular` over half of all pairs. The `independent` bras stand for their images, which follow them in blocks."""
    images, (bra, ket) = len(orbitals) // independent, np.triu_indices(independent)
    shares = np.tile(images / (1 + (bra == ket)), images)
    bra, ket = np.tile(bra, images), np.add.outer(independent * np.arange(images), ket).ravel()
    return _regular(orbitals, rotated, alpha, bra, ket, shares * coefficients[bra] * coefficients[ket])


def _regular(
    orbitals: Array, rotated: Array, alpha: int, bra: Array, ket: Array, weights: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of (weight, bra, ket) for the listed pairs, each singular one replaced by its regular neighbours."""
    batch = max(64, int(_TILE_NUMBERS / orbitals.shape[2] ** 2 / len(singular.NODES)))
    for start in range(0, len(bra), batch):
        pairs = slice(start, start + batch)
        bras, kets = orbitals[bra[pairs]], rotated[ket[pairs]]
        is_singular = singular.are_singular(bras, kets, alpha)
        if not is_singular.all():
            yield weights[pairs][~is_singular], bras[~is_singular], kets[~is_singular]
        matters, neighbours = singular.regular_neighbours(bras[is_singular], kets[is_singular], alpha)
        if matters.any():
            yield (
                np.outer(weights[pairs][is_singular][matters], singular.WEIGHTS).ravel(),
                np.repeat(bras[is_singular][matters], len(singular.NODES), axis=0),
                neighbours.reshape(-1, *orbitals.shape[1:]),
            )


def find_shared_core(bras: Array, kets: Array, alpha: int) -> tuple[Array, Array] | None:
    """From orthonormal orbitals (N, electrons, M) with `alpha` alpha rows: the leading ones that both spins of all
    determinants share (frozen, M), and a basis of the others (left, M). None if no first orbital is shared.
    """
    most, frozen = min(alpha, bras.shape[1] - alpha) - 1, 0
    while frozen < most and all(
        abs(rows[:, [frozen, alpha + frozen]] - bras[0, frozen]).max() < _SAME for rows in (bras, kets)
    ):
        frozen += 1
    if not frozen:
        return None
    parts = [part for rows in (bras, kets) for part in (rows[:, frozen:alpha], rows[:, alpha + frozen :])]
    used = np.vstack([part.reshape(-1, bras.shape[2]) for part in parts])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(used, mode="r"), full_matrices=False)
    return bras[0, :frozen], directions[sizes**2 > _UNUSED]
