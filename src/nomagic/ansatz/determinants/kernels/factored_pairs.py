"""Matrix elements from thin factors L_x, with no frames. With few kets, a bra's frame costs more than it saves.

For each spin, with the bra's orbitals B and the ket's K as rows, V = K Bᵀ, Θ = V⁻¹ K and Y_x = Θ L_x Bᵀ:

    e = constant + Σ tr(B h Θᵀ) + ½ Σ_x (Σ tr Y_x)² − ½ Σ_x Σ tr(Y_x Y_x)      H = S e
    ∂S/∂K = S V⁻ᵀ B      ∂H/∂K = S V⁻ᵀ (Γ + (e − Γ Θᵀ) B)      Γ = ∂e/∂Θ
"""

from dataclasses import dataclass

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.kernels import singular
from nomagic.ansatz.determinants.kernels.blocks import KetRotations
from nomagic.runtime.threads import share_out

_TILE_NUMBERS = 1e6
_BRAS_AT_ONCE = 12


@dataclass(frozen=True)
class FactoredElements:
    overlap: Array
    hamiltonian: Array
    _slopes: Array  # (L, K, 2, numbers of a ket)

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        return np.einsum("wlk,lkwp->kp", np.array([of_hamiltonian, of_overlap]), self._slopes)


@dataclass(frozen=True, eq=False)
class FactoredPairs:
    """`one_body` is (2, M, M) and each of `factors` (r, M, M). H gains `spin_penalty` times S² − S_z(S_z + 1)."""

    one_body: Array
    factors: tuple[Array, ...]
    electrons: tuple[int, int]
    constant: float
    spin_penalty: float

    @property
    def pair_work(self) -> float:
        rank, size, _ = self.factors[0].shape
        return 4.0 * rank * size * sum(count**2 for count in self.electrons)

    def evaluate(self, bras: Array, kets: Array, gradient: bool, rotations: KetRotations | None) -> FactoredElements:
        tiles = np.array_split(bras, -(-len(bras) // _BRAS_AT_ONCE))
        table = np.concatenate([self._with_singular(tile, kets, gradient) for tile in tiles])
        return FactoredElements(table[..., 0], table[..., 1], table[..., 2:].reshape(len(bras), len(kets), 2, -1))

    def _with_singular(self, bras: Array, kets: Array, gradient: bool) -> Array:
        alpha, kets = self.electrons[0], np.repeat(kets[None], len(bras), axis=0)
        left, right = np.nonzero(singular.are_singular(bras[:, None], kets, alpha))
        matters, neighbours = singular.regular_neighbours(bras[left], kets[left, right], alpha)
        kets[left, right] = bras[left]
        table = self._regular(bras, kets, gradient)
        table[left, right] = 0.0
        for first in range(0, len(neighbours), _BRAS_AT_ONCE):
            batch = slice(first, first + _BRAS_AT_ONCE)
            rows, columns = left[matters][batch], right[matters][batch]
            table[rows, columns] = singular.WEIGHTS @ self._regular(bras[rows], neighbours[batch], gradient)
        return table

    def _regular(self, bras: Array, kets: Array, gradient: bool) -> Array:
        """S, H, ∂H and ∂S in a row, for each bra (L, electrons, M) with its row of kets (L, K, electrons, M)."""
        lefts, rights = np.split(bras[:, None], self.electrons[:1], axis=2), np.split(kets, self.electrons[:1], axis=2)
        matrices = [right @ left.mT for left, right in zip(lefts, rights, strict=True)]
        overlap, inverses = np.linalg.det(matrices[0]) * np.linalg.det(matrices[1]), list(map(np.linalg.inv, matrices))
        thetas = [inverse @ right for inverse, right in zip(inverses, rights, strict=True)]
        energy, gammas = self._two_body(bras, thetas, gradient)
        energy += self.constant + self.spin_penalty * min(self.electrons)
        for spin, opposite in ((0, 1), (1, 0)):
            core, exchanged = lefts[spin] @ self.one_body[spin], 0.0
            if self.spin_penalty:
                exchanged = -self.spin_penalty * (lefts[spin] @ thetas[opposite].mT) @ lefts[opposite]
            energy += ((core + exchanged / 2) * thetas[spin]).sum(axis=(2, 3))
            gammas[spin] += core + exchanged
        columns = [np.ones_like(energy), energy]
        if gradient:
            duals = [inverse.mT @ left for inverse, left in zip(inverses, lefts, strict=True)]
            for inverse, gamma, theta, left, dual in zip(inverses, gammas, thetas, lefts, duals, strict=True):
                columns.append(inverse.mT @ (gamma - gamma @ theta.mT @ left) + energy[..., None, None] * dual)
            columns += duals
        return overlap[..., None] * np.concatenate([part.reshape(*energy.shape, -1) for part in columns], axis=2)

    def _two_body(self, bras: Array, thetas: list[Array], gradient: bool) -> tuple[Array, list[Array]]:
        """Its share of e and of each spin's Γ. Threads take different factors, a few at a time."""
        (rank, size, _), (count, kets) = self.factors[0].shape, thetas[0].shape[:2]
        most = max(self.electrons)
        step = max(1, int(_TILE_NUMBERS / (count * most * (kets * most + size))))
        occupied = [np.ascontiguousarray(rows).reshape(-1, size) for rows in np.split(bras, self.electrons[:1], axis=1)]
        parts: dict[int, tuple[Array, list[Array]]] = {}

        def task(start: int, stop: int) -> None:
            energy, gammas = parts[start] = np.zeros((count, kets)), [np.zeros(theta.shape) for theta in thetas]
            for first in range(start, stop, step):
                width, spins = min(step, stop - first), []
                for rows, theta, factors, n in zip(occupied, thetas, self.factors * 2, self.electrons, strict=False):
                    half = (rows @ factors[first : first + width].reshape(-1, size).T).reshape(count, n * width, size)
                    spins.append(
                        (half, (theta.reshape(count, kets * n, size) @ half.mT).reshape(count, kets, n, n, width))
                    )
                charge = sum(np.einsum("lkiix->lkx", y) for _, y in spins)
                energy += np.vecdot(charge, charge) / 2
                for (half, y), gamma, n in zip(spins, gammas, self.electrons, strict=True):
                    swapped = np.ascontiguousarray(y.swapaxes(2, 3))
                    energy -= np.vecdot(*(part.reshape(count, kets, -1) for part in (y, swapped))) / 2
                    if gradient:
                        swapped[:, :, range(n), range(n)] -= np.asarray(charge)[:, :, None]
                        gamma -= (swapped.reshape(count, kets * n, n * width) @ half).reshape(gamma.shape)

        share_out(task, rank, count * (kets + 4) * self.pair_work)
        energies, gammas = zip(*(parts[start] for start in sorted(parts)), strict=True)
        return np.sum(energies, axis=0), [np.sum(spin, axis=0) for spin in zip(*gammas, strict=True)]
