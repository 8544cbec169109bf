"""Two-electron integrals (pq|rs), held whole or as thin factors."""

from dataclasses import dataclass

import numpy as np

from nomagic.ansatz.determinants.frames import FrameBuilder, Frames, build_frames, fill_bases, pack_panels
from nomagic.arrays import Array


@dataclass(frozen=True, eq=False)
class DenseInteraction:
    """(M, M, M, M) tensors: one for all spins, or three, for αα, αβ and ββ."""

    tensors: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        return len(self.tensors) == 1

    def potential(self, densities: Array) -> Array:
        """Coulomb minus exchange, for the two symmetric spin densities. Both are (2, M, M)."""
        same_alpha, mixed, same_beta = self.tensors * 3 if self.restricted else self.tensors
        potential = np.array([np.tensordot(mixed, densities[1]), np.tensordot(densities[0], mixed)])
        for spin, same in enumerate((same_alpha, same_beta)):
            potential[spin] += np.tensordot(same, densities[spin]) - np.einsum("pqrs,qr->ps", same, densities[spin])
        return potential

    def frame_builder(self, one_body: Array, electrons: tuple[int, int]) -> FrameBuilder:
        alpha, count = electrons[0], sum(electrons)
        if self.restricted:
            panels = pack_panels([(self.tensors[0], range(count), range(count))])
        else:
            (same_alpha, mixed, same_beta), up, down = self.tensors, range(alpha), range(alpha, count)
            swapped = mixed.transpose(2, 3, 0, 1)
            panels = pack_panels(
                [(same_alpha, up, up), (mixed, up, down), (swapped, down, up), (same_beta, down, down)]
            )
        return lambda orbitals, frames: build_frames(orbitals, alpha, one_body, panels, frames)

    def largest_forbidden(self, odd: Array) -> float:
        """The largest integral that joins a pair (p, q) marked in `odd` to an unmarked one."""
        return max(
            abs(row[pairs][:, ~odd]).max(initial=0) for t in self.tensors for row, pairs in zip(t, odd, strict=True)
        )

    def unchanged_by(self, orbitals: Array) -> bool:
        return all(np.allclose(t[np.ix_(*[orbitals] * 4)], t, rtol=1e-13, atol=0) for t in self.tensors)

    def averaged(self, products: Array) -> "DenseInteraction":
        """Without the integrals between pairs whose `products` (M, M) differ."""
        return DenseInteraction(tuple(tensor * np.equal.outer(products, products) for tensor in self.tensors))


@dataclass(frozen=True, eq=False)
class FactoredInteraction:
    """(pq|rs) = Σ_x L[x, p, q] L[x, r, s], with symmetric L: one array for both spins, or one for each."""

    factors: tuple[Array, ...]

    @property
    def restricted(self) -> bool:
        return len(self.factors) == 1

    def potential(self, densities: Array) -> Array:
        spins = list(zip((self.factors[0], self.factors[-1]), densities, strict=True))
        charge = sum(np.tensordot(factors, density) for factors, density in spins)
        return np.array(
            [np.tensordot(charge, f, axes=1) - np.tensordot(f @ d, f, axes=((0, 2), (0, 1))) for f, d in spins]
        )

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
            for i in range(n):
                strip = coupling[start + i * v : start + (i + 1) * v, start : start + n * v]
                strip -= strip.reshape(v, n, v).T.reshape(v, n * v)
            start += n * v
        return float(energy)

    def largest_forbidden(self, odd: Array) -> float:
        """The root mean square over the marked pairs, since finding the largest would mean forming them all."""
        if not odd.any():
            return 0.0
        marked, others = self.factors[0][:, odd], self.factors[0][:, ~odd]
        return float(np.sqrt(abs(np.vdot(marked @ marked.T, others @ others.T)) / odd.sum()))

    def unchanged_by(self, orbitals: Array) -> bool:
        """Factors come from molecules, whose orbitals are not sites."""
        return False

    def averaged(self, products: Array) -> "FactoredInteraction":
        """Each species of pair gets factors of its own, compressed so that their number hardly grows."""
        parts = []
        for species in np.unique(products):
            masked = np.stack([factors * (products == species) for factors in self.factors], axis=1)
            flat = masked.reshape(len(masked), -1)
            values, vectors = np.linalg.eigh(flat @ flat.T)
            parts.append(np.tensordot(vectors[:, values > 1e-13].T, masked, axes=1))
        return FactoredInteraction(tuple(np.ascontiguousarray(spin) for spin in np.concatenate(parts).swapaxes(0, 1)))
