"""Condensates as components: a row is the one orbital that holds all N particles.

With s = <a|b>:   S = s^N      H = constant S + N s^(N−1) <a|h|b> + ½ N (N − 1) s^(N−2) <aa|V|bb>
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.solver.capabilities import Damping
from nomagic.solver.core import MatrixElements, UnitVectors


@dataclass(frozen=True, eq=False)
class BosonTerms:
    """constant + Σ one_body[p, q] b†_p b_q + ½ Σ_t values[t] b†_p b†_r b_s b_q, with (p, q, r, s) = indices[t]."""

    one_body: Array
    indices: Array
    values: Array
    constant: float = 0.0


class CondensateBras:
    """Bras (L, M), with h and V applied to them once for all kets."""

    def __init__(self, terms: BosonTerms, particles: int, components: Array) -> None:
        self.terms, self.particles, self.orbitals = terms, particles, components.conj()
        size = len(terms.one_body)
        p, q, r, s = terms.indices.T
        # Only the pairs of orbitals that occur are formed, so an on-site interaction costs M, not M².
        created, row = np.unique(p * size + r, return_inverse=True)
        removed, column = np.unique(q * size + s, return_inverse=True)
        coupling = sparse.csr_array((terms.values, (row, column)), shape=(len(created), len(removed)))
        self.pairs = np.divmod(removed, size)
        self.one_body = self.orbitals @ terms.one_body
        self.two_body = (self.orbitals[:, created // size] * self.orbitals[:, created % size]) @ coupling

    def elements(self, kets: Array, *, gradient: bool = False) -> MatrixElements:
        n, overlap = self.particles, self.orbitals @ kets.T
        one_body = self.one_body @ kets.T
        two_body = self.two_body @ (kets[:, self.pairs[0]] * kets[:, self.pairs[1]]).T / 2
        # The successive derivatives of s^N; those past the Nth vanish.
        powers, factor = [], 1.0
        for order in range(4):
            powers.append(factor * overlap ** max(n - order, 0))
            factor *= n - order
        hamiltonian = self.terms.constant * powers[0] + powers[1] * one_body + powers[2] * two_body

        def pull_back(of_hamiltonian: Array, of_overlap: Array) -> Array:
            _, first, second, third = powers
            slope = self.terms.constant * first + second * one_body + third * two_body  # dH/ds
            of_s = of_overlap * first + of_hamiltonian * slope
            total = of_s.T @ self.orbitals + (of_hamiltonian * first).T @ self.one_body
            of_pairs = (of_hamiltonian * second).T @ self.two_body / 2
            for orbital, partner in (self.pairs, self.pairs[::-1]):
                np.add.at(total.T, orbital, (of_pairs * kets[:, partner]).T)
            return total

        return MatrixElements(powers[0], hamiltonian, pull_back)


class Condensates(UnitVectors):
    """Rows (N, M) of unit length. The start is the lowest orbital of h, whose mean field shapes the preconditioner."""

    def __init__(self, terms: BosonTerms, particles: int, dtype: type) -> None:
        self._terms, self._particles = terms, particles
        orbital: Array = np.linalg.eigh(terms.one_body)[1][:, 0].astype(dtype)
        if np.count_nonzero(terms.one_body) == 0:
            orbital = np.full_like(orbital, len(orbital) ** -0.5)
        self._reference = orbital[None]
        p, q, r, s = terms.indices.T
        field: Array = terms.one_body.astype(dtype)
        np.add.at(field, (p, q), (particles - 1) * terms.values * orbital[r].conj() * orbital[s])
        levels, self._basis = np.linalg.eigh((field + field.conj().T) / 2)
        self.energy_scale = float(max(np.ptp(levels) / 4, abs(terms.values).max(initial=0) / 2)) or 1.0
        self._energies = particles * np.maximum(abs(levels[:, None] - levels), self.energy_scale).ravel()

    def start(self, rng: np.random.Generator) -> Array:
        return self._reference

    def bras(self, components: Array) -> CondensateBras:
        return CondensateBras(self._terms, self._particles, components)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """(H − origin) replaces two particles by a geminal, which meets the other's twice, once or not at all."""
        n, terms = self._particles, self._terms
        if n == 1:
            shifted = terms.one_body + (terms.constant - origin) * np.eye(len(terms.one_body))
            return ((bras @ shifted.T).conj() @ shifted @ kets.T)[None]
        left, right, s = self._geminals(bras, origin).conj(), self._geminals(kets, origin), bras.conj() @ kets.T
        total = 2 * (left.reshape(len(bras), -1) @ right.reshape(len(kets), -1).T) * s ** (n - 2)
        for row, bra, pair, overlaps in zip(total, bras.conj(), left, s, strict=True):
            of_bra, of_kets = kets @ pair, right @ bra
            row += 4 * (n - 2) * (of_bra * of_kets).sum(axis=1) * overlaps ** max(n - 3, 0)
            row += (n - 2) * (n - 3) * (of_bra * kets).sum(axis=1) * (of_kets @ bra) * overlaps ** max(n - 4, 0)
        return total[None] / (n * (n - 1))

    def _geminals(self, orbitals: Array, origin: float) -> Array:
        n, terms, (p, q, r, s) = self._particles, self._terms, self._terms.indices.T
        moved = (terms.constant - origin) * orbitals + n * orbitals @ terms.one_body.T
        pairs = moved[:, :, None] * orbitals[:, None, :]
        np.add.at(pairs.T, (r, p), (n * (n - 1) / 2 * terms.values * orbitals[:, q] * orbitals[:, s]).T)
        return (pairs + pairs.mT) / 2

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """The moves are the operators b†_p b_q over the orbitals of the mean field."""
        slopes, orbitals = gradient @ self._basis.conj(), components @ self._basis.conj()
        return (slopes[:, :, None] * orbitals.conj()[:, None, :]).reshape(len(components), -1)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        operators = amplitudes.reshape(-1, *self._basis.shape)
        moved = (operators @ (components @ self._basis.conj())[:, :, None])[:, :, 0]
        return self.tangent(components, moved @ self._basis.T)

    def generator_energies(self) -> Array:
        return self._energies
