"""Two-electron integrals (pq|rs), held whole or as thin factors."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import lapack

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import (
    FrameBuilder,
    Frames,
    antisymmetrize,
    build_frames,
    fill_bases,
    pack_panels,
)
from nomagic.runtime.native import times_transposed
from nomagic.runtime.threads import share_out

_MOST_SWEEPS = 12


class _FromTensor:
    """What follows from the αα tensor over a few orbitals, which are given as rows."""

    def among(self, orbitals: Array) -> Array:
        """(ij|kl) as (n, n, n, n), for `orbitals` (n, M)."""
        raise NotImplementedError

    def localise(self, orbitals: Array) -> Array:
        """The combinations of `orbitals` (n, M) with the largest self-repulsion."""
        return edmiston_ruedenberg(self.among(orbitals)) @ orbitals

    def coulomb_and_exchange(self, orbitals: Array) -> tuple[Array, Array]:
        """(ii|jj) and (ij|ji)."""
        tensor = self.among(orbitals)
        return np.einsum("iijj->ij", tensor), np.einsum("ijji->ij", tensor)


@dataclass(frozen=True, eq=False)
class DenseInteraction(_FromTensor):
    """(M, M, M, M) tensors: one for all spins, or three, for αα, αβ and ββ."""

    tensors: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        return len(self.tensors) == 1

    def potential(self, alpha: Array, beta: Array) -> Array:
        """(B, 2, M, M): Coulomb minus exchange, for B sets of occupied orbitals, given as rows (B, n, M)."""
        count, _, size = alpha.shape
        p, q = np.tril_indices(size)
        densities = np.array([(rows.mT @ rows)[:, p, q] for rows in (alpha, beta)]) * np.where(p == q, 0.5, 1.0)
        if self.restricted:
            products = list(zip((densities.sum(axis=0), densities.reshape(2 * count, -1)), self._packed, strict=True))
        else:
            products = list(zip(densities[[0, 1, 1, 0]], self._packed, strict=True))
        parts: list[Array] = [densities] * len(products)

        def task(start: int, stop: int) -> None:
            parts[start:stop] = [times_transposed(left, matrix) for left, matrix in products[start:stop]]

        share_out(task, len(products), 5 * products[0][1].size)  # memory sets the pace
        packed = parts[0] - parts[1].reshape(densities.shape) if self.restricted else np.add(parts[::2], parts[1::2])
        potential = np.empty((count, 2, size, size))
        potential[..., p, q] = potential[..., q, p] = packed.swapaxes(0, 1)
        return potential

    @cached_property
    def _packed(self) -> list[Array]:
        """The maps from a packed density to its potential: Coulomb and exchange, or αα, αβ, ββ and βα."""
        p, q = np.tril_indices(len(self.tensors[0]))

        def coulomb(tensor: Array) -> Array:
            both = (tensor[a, b].reshape(len(p), -1) for a, b in ((p, q), (q, p)))
            return np.add(*both).take(p * len(tensor) + q, axis=1)

        if self.restricted:
            return [coulomb(self.tensors[0]), coulomb(self.tensors[0].transpose(0, 3, 2, 1))]
        same = [coulomb(tensor) - coulomb(tensor.transpose(0, 3, 2, 1)) for tensor in self.tensors[::2]]
        return [same[0], mixed := coulomb(self.tensors[1]), same[1], mixed.T.copy()]

    def among(self, orbitals: Array) -> Array:
        tensor = self.tensors[0]
        if np.array_equal(orbitals, np.eye(len(tensor))):
            return tensor
        for _ in range(4):
            tensor = np.tensordot(tensor, orbitals, axes=(0, 1))
        return tensor

    def alpha_part(self) -> "DenseInteraction":
        return self if self.restricted else DenseInteraction(self.tensors[:1])

    def frame_builder(self, one_body: Array, electrons: tuple[int, int]) -> FrameBuilder:
        alpha, count = electrons[0], sum(electrons)
        if self.restricted:
            tensors = [(self.tensors[0], range(count), range(count))]
        else:
            (same_alpha, mixed, same_beta), up, down = self.tensors, range(alpha), range(alpha, count)
            swapped = mixed.transpose(2, 3, 0, 1)
            tensors = [(same_alpha, up, up), (mixed, up, down), (swapped, down, up), (same_beta, down, down)]
        panels_in = cache(partial(pack_panels, tensors))

        def build(orbitals: Array, frames: Frames) -> None:
            panels = panels_in(frames.coupling.dtype)
            if frames.coupling.dtype == np.float64:
                return build_frames(orbitals, alpha, one_body, panels, frames)
            spins = np.split(orbitals, [alpha], axis=1)
            potential = self.potential(*spins)  # E and f stay exact
            build_frames(orbitals, alpha, one_body + potential, panels, frames)
            for spin, rows in enumerate(spins):
                frames.energy[...] -= ((rows @ potential[:, spin]) * rows).sum(axis=(1, 2)) / 2

        return build

    def largest_forbidden(self, odd: Array) -> float:
        """The largest integral that joins a pair (p, q) marked in `odd` to an unmarked one."""
        return max(
            abs(row[pairs][:, ~odd]).max(initial=0) for t in self.tensors for row, pairs in zip(t, odd, strict=True)
        )

    def unchanged_by(self, orbitals: Array, signs: Array) -> bool:
        """Whether it is the same over the given orbitals, each times its sign."""
        factors = np.multiply.outer(*[np.outer(signs, signs)] * 2)
        return all(np.allclose(t[np.ix_(*[orbitals] * 4)] * factors, t, rtol=1e-13, atol=0) for t in self.tensors)

    def average(self, products: Array) -> "DenseInteraction":
        """Without the integrals between pairs whose `products` (M, M) differ."""
        return DenseInteraction(tuple(tensor * np.equal.outer(products, products) for tensor in self.tensors))


@dataclass(frozen=True, eq=False)
class FactoredInteraction(_FromTensor):
    """(pq|rs) = Σ_x L[x, p, q] L[x, r, s], with symmetric L: one array for both spins, or one for each."""

    factors: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        return len(self.factors) == 1

    def potential(self, alpha: Array, beta: Array) -> Array:
        rank, size, _ = self.factors[0].shape
        potential = np.zeros((len(alpha), 2, size, size))
        for target, *spins in zip(potential, alpha, beta, strict=True):
            charge = np.zeros(rank)
            for exchange, factors, rows in zip(target, (self.factors[0], self.factors[-1]), spins, strict=True):
                half = (rows @ factors.reshape(-1, size).T).reshape(len(rows), rank, size)
                charge += np.einsum("ixp,ip->x", half, rows)
                exchange -= half.reshape(-1, size).T @ half.reshape(-1, size)
            target += np.array([np.tensordot(charge, factors, axes=1) for factors in self.factors])
        return potential

    def among(self, orbitals: Array) -> Array:
        factors = orbitals @ self.factors[0] @ orbitals.T
        return np.tensordot(factors, factors, axes=(0, 0))

    def alpha_part(self) -> "FactoredInteraction":
        return FactoredInteraction(self.factors[:1])

    def frame_builder(self, one_body: Array, electrons: tuple[int, int]) -> FrameBuilder:
        def build(orbitals: Array, frames: Frames) -> None:
            fill_bases(orbitals, electrons[0], frames)
            for index in range(len(orbitals)):
                frames.energy[index] = self._fill(
                    one_body, electrons, frames.basis[index], frames.fock[index], frames.coupling[index]
                )

        return build

    def _fill(self, one_body: Array, electrons: tuple[int, int], basis: Array, fock: Array, coupling: Array) -> float:
        rank, size, _ = self.factors[0].shape
        occupied, virtual = [], []  # L[i, j, x] and L[i, a, x]
        for factors, rows, n in zip((self.factors[0], self.factors[-1]), basis, electrons, strict=True):
            half = (rows[:n] @ factors.reshape(-1, size).T).reshape(n, rank, size)
            occupied.append(rows[:n] @ half.swapaxes(1, 2))
            virtual.append(rows[n:] @ half.swapaxes(1, 2))
        charge = np.trace(occupied[0]) + np.trace(occupied[1])
        thin = np.concatenate([block.reshape(-1, rank) for block in virtual])
        np.matmul(thin, thin.T, out=coupling)
        fock[:], energy, start = thin @ charge, charge @ charge / 2, 0
        for h, rows, n, oo, ov in zip(one_body, basis, electrons, occupied, virtual, strict=True):
            core, v = rows[:n] @ h @ rows.T, size - n
            energy += np.trace(core) - np.vdot(oo, oo) / 2
            fock[start : start + n * v] += (core[:, n:] - (oo @ ov.swapaxes(1, 2)).sum(axis=0)).ravel()
            start += n * v
        antisymmetrize(coupling, size, electrons)
        return float(energy)

    def largest_forbidden(self, odd: Array) -> float:
        """The root mean square over the marked pairs, since finding the largest would mean forming them all."""
        if not odd.any():
            return 0.0
        marked, unmarked = self.factors[0][:, odd], self.factors[0][:, ~odd]
        triangle = np.linalg.qr(unmarked.T, mode="r")  # squaring the factors instead would lose half of the digits
        return float(np.linalg.norm(triangle @ marked) / np.sqrt(odd.sum()))

    def unchanged_by(self, orbitals: Array, signs: Array) -> bool:
        """Factors come from molecules, whose orbitals are not sites."""
        return False

    def average(self, products: Array) -> "FactoredInteraction":
        """Each species of pair gets separate factors, compressed so that their number hardly grows."""
        parts = []
        for species in np.unique(products):
            masked = np.stack([factors * (products == species) for factors in self.factors], axis=1)
            flat = masked.reshape(len(masked), -1)
            values, vectors = np.linalg.eigh(flat @ flat.T)
            parts.append(np.tensordot(vectors[:, values > 1e-13].T, masked, axes=1))
        return FactoredInteraction(tuple(np.ascontiguousarray(spin) for spin in np.concatenate(parts).swapaxes(0, 1)))


def edmiston_ruedenberg(tensor: Array) -> Array:
    """The rotation (new, old) that maximises Σ (ii|ii) for the integrals `tensor` (n, n, n, n), by Jacobi sweeps."""
    count = len(tensor)
    pairs = (tensor + tensor.swapaxes(0, 1)).reshape(count**2, -1) / 2
    lower, pivots, rank, _ = lapack.dpstrf(pairs, tol=1e-3 * abs(pairs.diagonal()).max(), lower=1, overwrite_a=1)
    factors = np.tril(lower[:, :rank])[np.argsort(pivots)].T.reshape(rank, count, count)
    total, order = np.eye(count), np.arange(count + count % 2)
    for _ in range(_MOST_SWEEPS):
        before = np.square(factors.diagonal(axis1=1, axis2=2)).sum()
        for _ in range(len(order) - 1):  # a round-robin, so that each round's pairs rotate at once
            partners = np.array([order, order[::-1]])[:, : len(order) // 2]
            i, j = partners[:, (partners < count).all(axis=0)]
            split, shared = (factors[:, i, i] - factors[:, j, j]) / 2, factors[:, i, j]
            angles = np.arctan2(2 * (split * shared).sum(axis=0), (split**2 - shared**2).sum(axis=0)) / 4
            rotation = np.eye(count)
            rotation[i, i] = rotation[j, j] = np.cos(angles)
            rotation[i, j], rotation[j, i] = np.sin(angles), -np.sin(angles)
            factors, total, order[1:] = rotation @ factors @ rotation.T, rotation @ total, np.roll(order[1:], 1)
        if np.square(factors.diagonal(axis1=1, axis2=2)).sum() <= before * (1 + 1e-4):
            break
    return total
