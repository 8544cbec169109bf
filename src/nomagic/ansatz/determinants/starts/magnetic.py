"""The unpaired electrons of a high-spin determinant as a magnet: local orbitals, their couplings, and low orders."""

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant
from nomagic.arrays import Array

_RANDOM_ORDERS = 24
_MOST_ORDERS = 64


class Magnet(NamedTuple):
    high_spin: Determinant
    paired: Array  # (n_β, M): the alpha orbitals that have a beta partner
    sites: Array  # (unpaired, M): the others, localised
    #: (unpaired, unpaired): about the energy that it costs to give two sites opposite spins.
    couplings: Array

    @classmethod
    def of(cls, integrals: Integrals, high_spin: Determinant) -> "Magnet":
        alpha, beta = high_spin.alpha, high_spin.beta
        paired, unpaired = np.split(np.linalg.svd(alpha @ beta.T)[0].T @ alpha, [len(beta)])
        sites = integrals.two_body.localised(unpaired)
        coulomb, exchange = integrals.two_body.coulomb_and_exchange(sites)
        hopping = sites @ integrals.fock(high_spin.orbitals)[0][1] @ sites.T
        # Opposite spins lose their exchange, and each gains by hopping to the other's site, in a two-level model.
        barrier = abs(np.add.outer(coulomb.diagonal(), coulomb.diagonal()) / 2 - coulomb)
        couplings = exchange - (np.hypot(barrier, 2 * hopping) - barrier)
        return cls(high_spin, paired, sites, couplings - np.diag(couplings.diagonal()))

    def orders(self, turned: int) -> list[tuple[float, Array]]:
        """Ways to turn `turned` sites over that no swap of two improves: rough energies, ascending, and masks."""
        levels, modes = np.linalg.eigh(-self.couplings)
        # Soft modes move whole centres, which swaps cannot.
        softness = np.exp(-3 * (levels - levels[0]) / (np.median(levels) - levels[0] + 1e-100))
        mixtures = np.random.default_rng(0).standard_normal((_RANDOM_ORDERS, len(levels))) * softness
        found = {}
        for guess in np.vstack([modes.T[:4], -modes.T[:4], mixtures @ modes.T]):
            down = self._improved(guess.argsort().argsort() < turned)
            energy = float(self.couplings[down][:, ~down].sum())
            found[round(energy / (abs(self.couplings).max(initial=0) + 1e-100), 3)] = (
                self.high_spin.energy + energy,
                down,
            )
        return [found[key] for key in sorted(found)]

    def ordered(self, down: Array) -> Array:
        """The orbitals (electrons, M) of the determinant with the sites `down` turned over."""
        return np.concatenate([self.paired, self.sites[~down], self.high_spin.beta, self.sites[down]])

    def lowered(self, turned: int) -> tuple[Array, Array]:
        """The member of its multiplet with `turned` sites turned over: the determinants' orbitals, and their signs.

        If there are too many orders, only the first. With half turned, spin flip supplies those with site 0 down.
        """
        count = len(self.sites)
        chosen = np.array(list(islice(combinations(range(2 * turned == count, count), turned), _MOST_ORDERS)))
        orbitals = [self.ordered(np.isin(np.arange(count), down)) for down in chosen]
        return np.array(orbitals), (-1.0) ** chosen.sum(axis=1)

    def _improved(self, down: Array) -> Array:
        while True:
            signs = np.where(down, -1.0, 1.0)
            alone = signs * (self.couplings @ signs)
            swaps = (np.add.outer(alone, alone) + 2 * self.couplings) * np.outer(down, ~down)
            if swaps.min(initial=0) >= -1e-9 * abs(self.couplings).max(initial=0):
                return down
            down[list(np.unravel_index(swaps.argmin(), swaps.shape))] = False, True
