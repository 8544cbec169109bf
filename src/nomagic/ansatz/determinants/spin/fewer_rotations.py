"""Shorter quadratures of the spin projector, and what they leave unprojected.

A rule with fewer points is still exact for the lower spins. The highest ones need every pair of electrons broken at
once, and most determinants have next to nothing of them. An element's error is at most the geometric mean of what its
two determinants leak, so the rule can be chosen from the determinants, with a known error.
"""

from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import SpinRotations, gauss_legendre, most_unpaired, wigner_elements


class Quadratures:
    """The `rules` ascend from two points to the `exact` one, which projects both sides on one spin."""

    def __init__(self, exact: SpinRotations) -> None:
        self._alpha, self._two_sz, (target,) = exact.ket.electrons[0], exact.ket.two_sz, exact.ket.multiplicities
        self.rules = [*(replace(exact, points=count) for count in range(2, len(exact.angles))), exact]
        self.ket_rotations = [rule.ket_rotations() for rule in self.rules]
        self.weights = [rule.weights for rule in self.rules]
        self.cosines = [np.cos(rule.angles) for rule in self.rules]
        highest = most_unpaired(exact.size, sum(exact.ket.electrons))
        self._angles, shares = gauss_legendre(highest)
        self._leaking = np.zeros((len(self.rules), len(shares)))
        for multiplicity in range(abs(self._two_sz) + 1, highest + 2, 2):
            projector = multiplicity / 2 * shares * self._wigner_diagonal(multiplicity, self._angles)
            for row, rule, weights in zip(self._leaking[:-1], self.rules, self.weights, strict=False):
                kept = weights @ self._wigner_diagonal(multiplicity, rule.angles)
                row += abs(kept - (multiplicity == target)) * projector

    def leaks(self, orbitals: Array) -> Array:
        """(rules, N): the weight of each spin in orthonormal determinants, summed with a rule's error for that spin."""
        fewer, more = sorted(np.split(orbitals, [self._alpha], axis=1), key=lambda part: part.shape[1])
        overlaps = fewer @ more.mT
        broken = 1 - np.linalg.eigvalsh(overlaps @ overlaps.mT)  # for each pair of corresponding orbitals
        pairs = np.prod(1 - broken[..., None] * np.sin(self._angles / 2) ** 2, axis=1)
        return abs(self._leaking @ (pairs * np.cos(self._angles / 2) ** abs(self._two_sz)).T)

    def shortest(self, bras: Array, kets: Array, demands: Array | float) -> Array:
        """(L, K): for each pair, the first rule whose error, times its demand, is under 1."""
        errors = np.sqrt(self.leaks(bras)[:, :, None] * self.leaks(kets)[:, None, :])
        return (errors * demands < 1).argmax(axis=0)

    def _wigner_diagonal(self, multiplicity: int, angles: Array) -> Array:
        return wigner_elements(multiplicity, angles, [self._two_sz], self._two_sz)[:, 0]
