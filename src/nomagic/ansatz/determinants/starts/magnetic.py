"""The unpaired electrons of a high-spin determinant as an Ising model, for broken-symmetry determinants."""

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant

_RANDOM_GUESSES = 24
_MOST_CONFIGURATIONS = 64


class IsingModel(NamedTuple):
    """E = high_spin.energy + Σ couplings[i, j], over the pairs of sites i < j that have opposite spins."""

    high_spin: Determinant
    paired: Array  # (n_β, M): the alpha orbitals that have a beta partner
    sites: Array  # (unpaired, M): the others, localised
    couplings: Array  # (unpaired, unpaired)

    @classmethod
    def of(cls, integrals: Integrals, high_spin: Determinant) -> "IsingModel":
        alpha, beta = high_spin.alpha, high_spin.beta
        paired, unpaired = np.split(np.linalg.svd(alpha @ beta.T)[0].T @ alpha, [len(beta)])
        sites = integrals.two_body.localise(unpaired)
        coulomb, exchange = integrals.two_body.coulomb_and_exchange(sites)
        hopping = sites @ integrals.fock(high_spin.orbitals)[0][1] @ sites.T
        # Opposite spins lose their exchange, and each gains by hopping to the other's site, in a two-level model.
        barrier = abs(np.add.outer(coulomb.diagonal(), coulomb.diagonal()) / 2 - coulomb)
        couplings = exchange - (np.hypot(barrier, 2 * hopping) - barrier)
        return cls(high_spin, paired, sites, couplings - np.diag(couplings.diagonal()))

    def configurations(self, beta: int) -> list[tuple[float, Array]]:
        """Spin flips that leave `beta` beta electrons, and that no swap improves: model energies, rising, and masks."""
        levels, modes = np.linalg.eigh(-self.couplings)
        # The lowest modes flip whole centres, which swaps cannot.
        weights = np.exp(-3 * (levels - levels[0]) / (np.median(levels) - levels[0] + 1e-100))
        mixtures = np.random.default_rng(0).standard_normal((_RANDOM_GUESSES, len(levels))) * weights
        distinct, scale = {}, abs(self.couplings).max(initial=0) + 1e-100
        for guess in np.vstack([modes.T[:4], -modes.T[:4], mixtures @ modes.T]):
            down = self._improve(guess.argsort().argsort() < beta - len(self.paired))
            energy = float(self.couplings[down][:, ~down].sum())
            distinct[round(energy / scale, 3)] = self.high_spin.energy + energy, down
        return [distinct[key] for key in sorted(distinct)]

    def flip(self, down: Array) -> Array:
        """The orbitals (electrons, M) of the determinant with the sites `down` flipped."""
        return np.concatenate([self.paired, self.sites[~down], self.high_spin.beta, self.sites[down]])

    def lower(self, beta: int) -> tuple[Array, Array]:
        """The member of its multiplet with `beta` beta electrons: orbitals (N, electrons, M), and signs (N,).

        If there are too many determinants, only the first. At S_z = 0, spin flip supplies those with site 0 down.
        """
        count, flips = len(self.sites), beta - len(self.paired)
        chosen = np.array(list(islice(combinations(range(2 * flips == count, count), flips), _MOST_CONFIGURATIONS)))
        orbitals = [self.flip(np.isin(np.arange(count), down)) for down in chosen]
        return np.array(orbitals), (-1.0) ** chosen.sum(axis=1)

    def _improve(self, down: Array) -> Array:
        while True:
            signs = np.where(down, -1.0, 1.0)
            alone = signs * (self.couplings @ signs)
            swaps = (np.add.outer(alone, alone) + 2 * self.couplings) * np.outer(down, ~down)
            if swaps.min(initial=0) >= -1e-9 * abs(self.couplings).max(initial=0):
                return down
            down[list(np.unravel_index(swaps.argmin(), swaps.shape))] = False, True
