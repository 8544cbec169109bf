"""A sum of Slater determinants, and what can be computed from it without the Hamiltonian."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from nomagic.ansatz.coefficients import finite_array
from nomagic.ansatz.determinants import density
from nomagic.ansatz.determinants.elements import DeterminantBras
from nomagic.ansatz.determinants.spin import spin_square_kernel
from nomagic.ansatz.wavefunction import Wavefunction, as_number, require_short
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.runtime.threads import using_threads

#: Orbitals as columns over the state's basis: one matrix for both spins, or a pair.
Orbitals = Array | tuple[Array, Array]


@dataclass(frozen=True, eq=False, repr=False)
class DeterminantWavefunction(Wavefunction):
    """Ψ = Σ_k coefficients[k] det(alpha[k]) det(beta[k]).

    `alpha` (N, M, n_α) and `beta` (N, M, n_β) hold orthonormal orbitals as columns, frozen ones included, over a basis
    whose overlap matrix is `metric`: the AOs of a molecule, or the orbitals of given integrals.
    """

    kind = "determinants"
    alpha: Array
    beta: Array
    metric: Array
    #: False for unrestricted integrals, which do not say how the alpha basis overlaps the beta basis.
    shared_basis: bool = True

    @property
    def electrons(self) -> tuple[int, int]:
        return self.alpha.shape[2], self.beta.shape[2]

    def rdm1s(self, orbitals: Orbitals | None = None) -> Array:
        """(2, M, M): the alpha and beta density matrices, over the state's basis or over `orbitals`."""
        pairs = zip(self._bases(orbitals), self._one_particle[0][0], strict=True)
        return np.array([basis.T @ (matrix + matrix.T) @ basis / 2 for basis, matrix in pairs])

    def rdm2s(self, orbitals: Orbitals | None = None) -> tuple[Array, Array, Array]:
        """Γ[p, q, r, s] = <a†_p a†_r a_s a_q> for αα, αβ and ββ, over the state's basis or over `orbitals`."""
        return density.two_particle(self._rows, self.electrons[0], self.coefficients, self._bases(orbitals))

    def expectation(self, one_body: ArrayLike, two_body: ArrayLike | None = None) -> float | complex:
        """Σ h[p, q] <a†_p a_q> + ½ Σ (pq|rs) <a†_p a†_r a_s a_q>, from integrals over the state's basis.

        `one_body` is (M, M) or (2, M, M), and `two_body` is (M, M, M, M) or (3, M, M, M, M), for αα, αβ and ββ.
        """
        h, pair = finite_array("one_body", one_body), self.metric.shape
        g = None if two_body is None else finite_array("two_body", two_body)
        if h.shape not in (pair, (2, *pair)) or (g is not None and g.shape not in (pair * 2, (3, *pair * 2))):
            raise InputError(f"the operator's arrays are not over the state's {pair[0]} basis functions")
        total = (h * self.rdm1s()).sum()
        if g is not None:
            aa, ab, bb = g if g.ndim == 5 else (g, (g + g.transpose(2, 3, 0, 1)) / 2, g)
            total += sum(
                (tensor * block).sum() for tensor, block in zip((aa / 2, ab, bb / 2), self.rdm2s(), strict=True)
            )
        return as_number(total)

    def spin_square(self) -> float:
        """<S²>."""
        self._require_shared_basis("<S²>")
        return max(float(self._one_particle[1][0]), 0.0)

    def natural_orbitals(self) -> tuple[Array, Array]:
        """Occupations, descending, and orbitals as columns."""
        self._require_shared_basis("natural orbitals")
        total = self._one_particle[0][0].sum(axis=0)
        occupations, vectors = np.linalg.eigh((total + total.T) / 2)
        return occupations[::-1].clip(0, 2), self._orthonormal @ vectors[:, ::-1]

    def transition_rdm1s(self, other: "DeterminantWavefunction") -> Array:
        """(2, M, M): <self|a†_p a_q|other> over the state's basis."""
        self._require_like(other, "alpha", "beta")
        if other.alpha is self.alpha and other.beta is self.beta:
            rows, columns = self._rows, np.column_stack([other.coefficients, self.coefficients])
        else:
            rows, columns = np.concatenate([self._rows_of(other), self._rows]), np.zeros((len(other) + len(self), 2))
            columns[: len(other), 0], columns[len(other) :, 1] = other.coefficients, self.coefficients
        with using_threads():
            return (
                self._orthonormal @ density.one_particle(rows, self.electrons[0], columns)[0][1] @ self._orthonormal.T
            )

    def overlap(self, other: "DeterminantWavefunction") -> float:
        """<self|other>, for two states over the same basis."""
        self._require_like(other, "alpha", "beta")
        kernel = spin_square_kernel(self._rows.shape[2], self.electrons)
        with using_threads():
            elements = DeterminantBras(kernel, self._rows).elements(self._rows_of(other))
        return float(self.coefficients @ elements.overlap @ other.coefficients)

    def ci_vector(self, orbitals: Orbitals | None = None) -> Array:
        """PySCF's CI matrix (alpha strings, beta strings) over `orbitals`. An orthonormal basis needs none."""
        if orbitals is None and not np.allclose(self.metric, np.eye(len(self.metric))):
            raise InputError("a CI vector needs orthonormal orbitals: pass mf.mo_coeff, for example")
        bases = self._bases(orbitals)
        require_short(math.prod(math.comb(b.shape[1], n) for b, n in zip(bases, self.electrons, strict=True)))
        minors = []
        for rows, basis in zip(np.split(self._rows, self.electrons[:1], axis=1), bases, strict=True):
            strings = sorted(combinations(range(basis.shape[1]), rows.shape[1]), key=lambda string: string[::-1])
            occupied = np.array(strings, dtype=int).reshape(len(strings), rows.shape[1])
            minors.append(np.array([np.linalg.det(columns[occupied]) for columns in (rows @ basis).swapaxes(1, 2)]))
        return (minors[0].T * self.coefficients) @ minors[1]

    def _require_shared_basis(self, wanted: str) -> None:
        if not self.shared_basis:
            raise InputError(f"{wanted} cannot be had from unrestricted integrals: the alpha-beta overlaps are unknown")

    @cached_property
    def _orthonormal(self) -> Array:
        values, vectors = np.linalg.eigh(self.metric)
        return vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])

    def _rows_of(self, state: "DeterminantWavefunction") -> Array:
        if not np.allclose(state.metric, self.metric, atol=1e-8):
            raise InputError("the two states are over different bases")
        return np.concatenate([state.alpha, state.beta], axis=2).swapaxes(1, 2) @ (self.metric @ self._orthonormal)

    @cached_property
    def _rows(self) -> Array:
        return self._rows_of(self)

    @cached_property
    def _one_particle(self) -> tuple[Array, Array]:
        with using_threads():
            return density.one_particle(self._rows, self.electrons[0], self.coefficients[:, None])

    def _bases(self, orbitals: Orbitals | None) -> tuple[Array, Array]:
        """For each spin, the matrix that takes an index from the orthonormal basis to the one wanted."""
        if orbitals is None:
            return self._orthonormal.T, self._orthonormal.T
        alpha, beta = (orbitals, orbitals) if np.ndim(orbitals[0]) == 1 else orbitals
        return self._orthonormal.T @ self.metric @ alpha, self._orthonormal.T @ self.metric @ beta
