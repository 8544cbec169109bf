"""A sum of condensates."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array
from nomagic.ansatz.condensates.ansatz import CondensateBras
from nomagic.ansatz.condensates.terms import TwoBody, parse_terms
from nomagic.ansatz.wavefunction import Wavefunction, as_number, require_short
from nomagic.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class CondensateWavefunction(Wavefunction):
    """Component k is (Σ_p components[k, p] b†_p)^particles |0> / √(particles!), with unit rows (N, M)."""

    kind = "condensates"
    components: Array
    particles: int

    def expectation(self, one_body: ArrayLike, two_body: TwoBody = None) -> float | complex:
        """<Ψ|O|Ψ> for terms given as to `Bosons`, which need not be Hermitian."""
        terms = parse_terms(one_body, two_body)
        if len(terms.one_body) != self.components.shape[1]:
            raise InputError("the operator's orbitals are not those of the state")
        matrix = CondensateBras(terms, self.particles, self.components).elements(self.components).hamiltonian
        return as_number(np.vdot(self.coefficients, matrix @ self.coefficients))

    def rdm1(self) -> Array:
        """(M, M): <b†_p b_q>."""
        weighted = self.coefficients[:, None] * self.components
        spectators = (self.components.conj() @ self.components.T) ** (self.particles - 1)
        return self.particles * weighted.conj().T @ spectators @ weighted

    def correlations(self) -> Array:
        """(M, M): <n_i n_j>."""
        n, total = self.particles, np.diag(self.rdm1().diagonal())
        for coefficient, bra in zip(self.coefficients.conj(), self.components.conj(), strict=True):
            shares, weights = bra * self.components, self.coefficients * (self.components @ bra) ** max(n - 2, 0)
            total = total + n * (n - 1) * coefficient * (shares.T * weights) @ shares
        return total.real

    def overlap(self, other: "CondensateWavefunction") -> float | complex:
        """<self|other>."""
        if type(other) is not type(self) or other.components.shape[1] != self.components.shape[1]:
            raise InputError("the two states do not belong to the same space")
        overlaps = (self.components.conj() @ other.components.T) ** self.particles * (self.particles == other.particles)
        return as_number(np.vdot(self.coefficients, overlaps @ other.coefficients))

    def occupations(self) -> Array:
        """(states, M): the occupation-number states in the order of `vector`, from (N, 0, …) to (…, 0, N)."""
        size = self.components.shape[1]
        require_short(size * math.comb(size + self.particles - 1, self.particles))
        states = combinations_with_replacement(range(size), self.particles)
        return np.array([np.bincount(state, minlength=size) for state in states])

    def vector(self) -> Array:
        """The dense vector over `occupations()`."""
        occupations = self.occupations()
        amplitudes = np.zeros(len(occupations), dtype=np.result_type(self.coefficients, self.components))
        for coefficient, orbital in zip(self.coefficients, self.components, strict=True):
            amplitudes += coefficient * (orbital**occupations).prod(axis=1)
        logarithms = np.array([math.lgamma(count + 1) for count in range(self.particles + 1)])
        return amplitudes * np.exp((logarithms[-1] - logarithms[occupations].sum(axis=1)) / 2)
