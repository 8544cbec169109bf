"""Two-electron integrals as a short list of terms, as on a lattice: on-site, density-density and the like."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import FrameBuilder, Frames, antisymmetrize, fill_bases

_FEWEST_ORBITALS = 6


def is_sparse(size: int, terms: int) -> bool:
    """Whether so few integrals are quicker to go through one by one. A density-density interaction has up to M²."""
    return size >= _FEWEST_ORBITALS and terms <= 2 * size**2


@dataclass(frozen=True, eq=False)
class SparseInteraction:
    """(pq|rs) = values[t] for (p, q, r, s) = indices[t], the same for all spins. Each integral is listed once."""

    size: int
    indices: Array
    values: Array

    restricted = True

    @classmethod
    def summed(cls, size: int, indices: Array, values: Array) -> "SparseInteraction":
        """From a list in which integrals may repeat."""
        keys, which = np.unique(np.ravel_multi_index(tuple(indices.T), (size,) * 4), return_inverse=True)
        sums = np.bincount(which, values, len(keys)).astype(float)
        return cls(size, np.column_stack(np.unravel_index(keys[sums != 0], (size,) * 4)), sums[sums != 0])

    def plus(self, indices: Array, values: Array) -> "SparseInteraction":
        return self.summed(self.size, np.vstack([self.indices, indices]), np.r_[self.values, values])

    def differs_from(self, indices: Array, values: Array) -> float:
        """The largest difference from another list, relative to the largest integral."""
        return float(abs(self.plus(indices, -values).values).max(initial=0) / (abs(self.values).max(initial=0) or 1))

    @property
    def tensors(self) -> tuple[Array, ...]:
        tensor = np.zeros((self.size,) * 4)
        tensor[tuple(self.indices.T)] = self.values
        return (tensor,)

    @cached_property
    def among_pairs(self) -> tuple[Array, Array]:
        """The distinct pairs pM + q that occur, and the symmetric matrix of the integrals between them."""
        pairs, which = np.unique(self.indices[:, ::2] * self.size + self.indices[:, 1::2], return_inverse=True)
        matrix = np.zeros((len(pairs),) * 2)
        matrix[tuple(which.reshape(-1, 2).T)] = self.values
        return pairs, matrix

    def potential(self, alpha: Array, beta: Array) -> Array:
        densities, (p, q, r, s) = np.stack([rows.mT @ rows for rows in (alpha, beta)], axis=1), self.indices.T
        potential = np.zeros(densities.shape)
        np.add.at(potential.T, (q, p), (self.values * densities[..., r, s].sum(axis=1, keepdims=True)).T)
        np.subtract.at(potential.T, (s, p), (self.values * densities[..., q, r]).T)
        return potential

    def among(self, orbitals: Array) -> Array:
        """The tensor over a few orbitals, which are given as rows."""
        p, q, r, s = orbitals.T[self.indices.T]
        return np.tensordot(p[:, :, None] * q[:, None], (self.values[:, None] * r)[:, :, None] * s[:, None], (0, 0))

    def localise(self, orbitals: Array) -> Array:
        """The combinations nearest to single sites, which a pivoted QR picks."""
        sites = scipy.linalg.qr(orbitals, mode="r", pivoting=True)[1][: len(orbitals)]
        left, _, right = np.linalg.svd(orbitals[:, sites].T)
        return left @ right @ orbitals

    def coulomb_and_exchange(self, orbitals: Array) -> tuple[Array, Array]:
        p, q, r, s = orbitals.T[self.indices.T]
        return (p * q).T @ (self.values[:, None] * r * s), (p * s).T @ (self.values[:, None] * q * r)

    def alpha_part(self) -> "SparseInteraction":
        return self

    def frame_builder(self, one_body: Array, electrons: tuple[int, int]) -> FrameBuilder:
        def build(orbitals: Array, frames: Frames) -> None:
            (pairs, matrix), spins = self.among_pairs, np.split(orbitals, electrons[:1], axis=1)
            (p, q), focks = np.divmod(pairs, self.size), one_body + self.potential(*spins)
            fill_bases(orbitals, electrons[0], frames)
            for at, (basis, fock) in enumerate(zip(frames.basis, focks, strict=True)):
                blocks = [
                    (rows[:n], rows[n:], f, h) for rows, n, f, h in zip(basis, electrons, fock, one_body, strict=True)
                ]
                frames.energy[at] = sum(np.vdot(filled @ (f + h), filled) for filled, _, f, h in blocks) / 2
                frames.fock[at] = np.concatenate([(filled @ f @ empty.T).ravel() for filled, empty, f, _ in blocks])
                products = (filled[:, None, p] * empty[:, q] for filled, empty, *_ in blocks)
                thin = np.concatenate([block.reshape(len(block) * block.shape[1], len(pairs)) for block in products])
                np.matmul(thin @ matrix, thin.T, out=frames.coupling[at])
                antisymmetrize(frames.coupling[at], self.size, electrons)

        return build

    def largest_forbidden(self, odd: Array) -> float:
        p, q, r, s = self.indices.T
        return float(abs(self.values[odd[p, q] != odd[r, s]]).max(initial=0))

    def unchanged_by(self, orbitals: Array, signs: Array) -> bool:
        return self.differs_from(orbitals[self.indices], self.values * signs[self.indices].prod(axis=1)) < 1e-13

    def average(self, products: Array) -> "SparseInteraction":
        p, q, r, s = self.indices.T
        kept = products[p, q] == products[r, s]
        return SparseInteraction(self.size, self.indices[kept], self.values[kept])
