"""The projector on a total spin, as a sum of rotations about the y axis.

From determinants with S_z = m to those with m', it is (2S + 1)/2 ∫ d(cos β) d^S_m'm(β) exp(−iβ S_y). The integrand is
a polynomial in cos β, so Gauss-Legendre quadrature is exact. `two_sz` is 2 S_z = N_α − N_β.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.kernels.blocks import KetRotations


def most_unpaired(size: int, electrons: int) -> int:
    """Twice the highest spin that `electrons` can have in `size` orbitals."""
    return min(electrons, 2 * size - electrons)


def multiplet_count(size: int, electrons: int, multiplicity: int) -> int:
    """The number of multiplets of `electrons` in `size` orbitals with that multiplicity 2S + 1, by Weyl's formula."""
    fewer, odd = divmod(electrons - multiplicity + 1, 2)
    if odd or fewer < 0:
        return 0
    return multiplicity * math.comb(size + 1, fewer) * math.comb(size + 1, fewer + multiplicity) // (size + 1)


def wigner_d(multiplicity: int, angles: Array) -> Array:
    """(angles, 2S + 1, 2S + 1): exp(−iβ S_y), with m falling from S."""
    steps = np.arange(1, multiplicity)
    raising = np.diag(np.sqrt(steps * (multiplicity - steps)), 1)
    levels, vectors = np.linalg.eigh((raising - raising.T) / 2j)
    return ((vectors * np.exp(-1j * np.multiply.outer(angles, levels))[:, None]) @ vectors.conj().T).real


class SpinPart(NamedTuple):
    """The part with any of the `multiplicities` of determinants that have `electrons` (n_α, n_β)."""

    electrons: tuple[int, int]
    multiplicities: Sequence[int]

    @property
    def two_sz(self) -> int:
        return self.electrons[0] - self.electrons[1]


@dataclass(frozen=True)
class SpinRotations:
    """The rotations of a ket that give exact elements between two spin parts in `size` orbitals."""

    size: int
    bra: SpinPart
    ket: SpinPart
    #: If given, so many rotations, which may be too few for the highest spins.
    points: int | None = None

    @classmethod
    def onto(cls, multiplicity: int, size: int, electrons: tuple[int, int]) -> "SpinRotations":
        part = SpinPart(electrons, (multiplicity,))
        return cls(size, part, part)

    @property
    def angles(self) -> Array:
        return self._quadrature()[0]

    @property
    def action(self) -> Array:
        """(rotations, 2, 2): [t, σ, τ] is the part in spin τ that rotation t gives an orbital of spin σ."""
        return np.ascontiguousarray(wigner_d(2, self.angles).swapaxes(1, 2))

    @property
    def weights(self) -> Array:
        """(rotations,): the quadrature's weights, for an operator that commutes with the spin."""
        return self.wigner_eckart_factors(np.array(1.0), min(self.bra.two_sz, self.ket.two_sz, key=abs))

    def ket_rotations(self, one_body: Array | None = None) -> KetRotations:
        """For the kernels. With a one-body operator's Wigner-Eckart factors, the overlap's gradient is its elements."""
        action = self.action
        pull_back = action * self.weights[:, None, None] if one_body is None else action @ one_body.swapaxes(1, 2)
        return KetRotations(action, pull_back, self.ket.electrons[0])

    def wigner_eckart_factors(self, factors: Array, two_sz: int) -> Array:
        """For an operator between the two parts, both taken as the members of their multiplets that have `two_sz`.

        `factors` is a number, or those of a†_σ a_τ as [σ, τ], or those of a†_σ a†_σ' a_τ' a_τ as [σ, τ, σ', τ']; they
        must conserve S_z. The result has such factors for each rotation. Summed over the rotations, their elements
        between plain bras and rotated kets are the operator's. The bra's projector is integrated out in spin space.
        """
        bodies = factors.ndim // 2
        # Each term changes S_z, and so needs another member of the ket's multiplet.
        members = self.bra.two_sz - reduce(np.add.outer, [np.array([[0, 2], [-2, 0]])] * bodies, np.array(0)).ravel()
        degree = (max(self.bra.multiplicities) + max(self.ket.multiplicities)) // 2 + bodies
        (inner, inner_weights), (angles, weights) = gauss_legendre(degree), self._quadrature()
        rotated = np.array([reduce(np.kron, [np.eye(1), *[half] * factors.ndim]) for half in wigner_d(2, inner)])
        of_bra = sum(n * wigner_elements(n, inner, [self.bra.two_sz], two_sz) for n in self.bra.multiplicities) / 2
        averaged = inner_weights[:, None] * of_bra * (rotated @ factors.ravel())
        total = np.zeros((len(angles), len(members)))
        for n in self.ket.multiplicities:
            reduced = (averaged * wigner_elements(n, inner, members, two_sz)).sum(0)
            total += n / 2 * wigner_elements(n, angles, members, self.ket.two_sz) * reduced
        return (weights[:, None] * total).reshape(-1, *factors.shape)

    def _quadrature(self) -> tuple[Array, Array]:
        degree = (most_unpaired(self.size, sum(self.ket.electrons)) + max(self.ket.multiplicities) - 1) // 2
        # The one point β = π/2 would hide from the preconditioner all moves that part the two spins.
        return gauss_legendre(2 * self.points - 1 if self.points else max(degree, 2))


def gauss_legendre(degree: int) -> tuple[Array, Array]:
    """Angles and weights for ∫ d(cos β), exact for polynomials up to `degree`."""
    cosines, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return np.arccos(cosines), weights


def wigner_elements(multiplicity: int, angles: Array, left: Array | Sequence[int], right: int) -> Array:
    """(angles, left): Wigner's d between members given by their 2 S_z, and zero for those that do not exist."""
    rows, column = (multiplicity - 1 - np.asarray(left)) // 2, (multiplicity - 1 - right) // 2
    exists = (np.abs(left) < multiplicity) & (abs(right) < multiplicity)
    return wigner_d(multiplicity, angles)[:, rows % multiplicity, column % multiplicity] * exists
