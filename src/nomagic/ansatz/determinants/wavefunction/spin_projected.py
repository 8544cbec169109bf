"""A sum of Slater determinants, projected on a total spin."""

from dataclasses import dataclass

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import SpinPart, SpinRotations, most_unpaired
from nomagic.ansatz.determinants.wavefunction import ci_vectors, density
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction, Orbitals
from nomagic.errors import InputError

_ALPHA, _BETA = np.diag([1.0, 0.0]), np.diag([0.0, 1.0])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpinProjectedWavefunction(DeterminantWavefunction):
    """Ψ = P Σ_k coefficients[k] det(alpha[k]) det(beta[k]), with norm 1. Every method is of Ψ, not of the plain sum.

    P keeps the part with `multiplicity` 2S + 1, and takes it to the member of its multiplet that has N_α − N_β =
    `excess`. The determinants themselves can have a lower S_z: an antiferromagnet's do, for all its spin states.
    """

    kind = "spin-projected determinants"
    format_version = 2
    multiplicity: int
    excess: int

    @property
    def electrons(self) -> tuple[int, int]:
        total = sum(self._counts)
        return (total + self.excess) // 2, (total - self.excess) // 2

    def check_shapes(self) -> None:
        super().check_shapes()
        (alpha, beta), two_s = self._counts, self.multiplicity - 1
        most = most_unpaired(len(self.metric), alpha + beta)
        if any((two_s - two_sz) % 2 or not abs(two_sz) <= two_s <= most for two_sz in (alpha - beta, self.excess)):
            raise ValueError("the electrons cannot have the state's spin")

    def rdm2s(self, orbitals: Orbitals | None = None) -> tuple[Array, Array, Array]:
        alpha, beta = self._bases(orbitals)
        spins = (_ALPHA, _ALPHA), (_ALPHA, _BETA), (_BETA, _BETA)
        if np.array_equal(alpha, beta):
            blocks = [self._two_particle(*pair, alpha) for pair in spins]
        else:
            whole = (self._two_particle(*pair, np.eye(len(alpha))) for pair in spins)
            blocks = [
                np.einsum("pqrs,pi,qj,rk,sl->ijkl", block, left, left, right, right, optimize=True)
                for block, (left, right) in zip(whole, ((alpha, alpha), (alpha, beta), (beta, beta)), strict=True)
            ]
        return blocks[0], blocks[1], blocks[2]

    def _spin_summed_pairs(self, bases: tuple[Array, Array], independent: int) -> Array:
        return self._two_particle(np.eye(2), np.eye(2), bases[0], independent)

    def ci_vector(self, orbitals: Orbitals | None = None) -> Array:
        alpha, beta = self._bases(orbitals)
        if not np.array_equal(alpha, beta):
            raise InputError("the CI vector of a spin-projected state needs the same orbitals for both spins")
        plain, counts = self._expand(orbitals)
        return ci_vectors.project_spin(plain, alpha.shape[1], counts, self.multiplicity, self.excess)

    @property
    def _spin_part(self) -> SpinPart:
        return SpinPart(self._counts, (self.multiplicity,))

    def _two_particle(self, first: Array, second: Array, basis: Array, independent: int | None = None) -> Array:
        rotations = SpinRotations(self._rows.shape[2], self._spin_part, self._spin_part)
        factors = rotations.wigner_eckart_factors(np.multiply.outer(first, second), self._two_sz)
        return density.rotated_two_particle(
            self._rows, self._counts[0], self.coefficients, rotations.action, factors, basis, independent or len(self)
        )
