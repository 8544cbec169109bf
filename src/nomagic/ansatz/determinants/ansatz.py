"""Determinants as components."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.kernels.choice import Kernel, frameless_pairs
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras
from nomagic.ansatz.determinants.kernels.rows import OrbitalRows
from nomagic.ansatz.determinants.kernels.spin_square import add_spin_square
from nomagic.ansatz.determinants.second_order.damping import generalised_fock
from nomagic.ansatz.determinants.second_order.residuals import residual_overlaps
from nomagic.solver.capabilities import Damping, MeanField


class DeterminantAnsatz(OrbitalRows):
    """A component is a row of (n_α + n_β) M numbers: the orthonormal alpha orbitals, then the beta orbitals.

    `reference` (electrons, M) is the determinant to start from; its Fock matrices shape the preconditioner.
    `spin_penalty` adds that multiple of S² − S_z(S_z + 1) to H, which lifts every spin above the least possible. If
    the ansatz is to be projected on a `multiplicity`, both spins get the same moves.
    """

    error_follows_correction = True
    _precision: type = np.float64

    def __init__(
        self,
        integrals: Integrals,
        reference: Array,
        energy_scale: float = 1.0,
        spin_penalty: float = 0.0,
        multiplicity: int | None = None,
    ) -> None:
        super().__init__(integrals.size, integrals.electrons)
        self._arguments = integrals, reference, energy_scale, spin_penalty, multiplicity
        self._integrals, self._multiplicity = integrals, multiplicity
        self.energy_scale, self.fermions = energy_scale, sum(integrals.electrons)
        build = integrals.frame_builder()
        sz = abs(integrals.electrons[0] - integrals.electrons[1]) / 2

        def build_with_penalty(orbitals: Array, frames: Frames) -> None:
            build(orbitals, frames)
            add_spin_square(frames, integrals.electrons, spin_penalty)
            frames.energy[...] -= spin_penalty * sz * (sz + 1)

        builder = build_with_penalty if spin_penalty else build
        self.kernel = Kernel(integrals.size, integrals.electrons, builder, frameless_pairs(integrals, spin_penalty))
        self.pair_work = (self.kernel.without_frames(1, None) or self.kernel).pair_work
        self.unsteered = DeterminantAnsatz(integrals, reference, energy_scale) if spin_penalty else None
        self._spins = (slice(0, integrals.electrons[0]), slice(integrals.electrons[0], None))
        self._reference = self.normalize(reference.reshape(1, -1))
        fock, _ = integrals.fock(self.orbitals(self._reference)[0])
        self._levels, self._canonical = np.linalg.eigh((fock + fock[::-1]) / 2 if multiplicity else fock)

    def __reduce__(self) -> tuple[object, ...]:
        """Other ranks lay the integrals out for themselves."""
        return DeterminantAnsatz, self._arguments, {"_precision": self._precision}

    def start(self, rng: np.random.Generator) -> Array:
        return self._reference

    def bras(self, components: Array) -> DeterminantBras:
        return DeterminantBras(self.kernel, components, self._precision)

    def in_single_precision(self) -> "DeterminantAnsatz | None":
        if self._precision is np.float32 or not self.kernel.gains_from_single_precision:
            return None
        single = object.__new__(DeterminantAnsatz)  # `copy` would go through `__reduce__`, and build it anew
        vars(single).update(vars(self), _precision=np.float32)
        return single

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField:
        orbitals, slopes = self.orbitals(components), self.orbitals(slopes)
        densities = [np.tensordot(slopes[:, spin], orbitals[:, spin], axes=((0, 1), (0, 1))) for spin in self._spins]
        return generalised_fock(self._integrals, np.array(densities), self.energy_scale, self._multiplicity)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        return residual_overlaps(self.kernel, bras, kets, origin, damping, wanted)

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """The moves are the one-body operators a†_p a_q over the reference's canonical orbitals."""
        orbitals, slopes = self.orbitals(components), self.orbitals(gradient)
        operators = np.empty((len(components), 2, self.size, self.size))
        for index, (spin, basis) in enumerate(zip(self._spins, self._canonical, strict=True)):
            left, right = _rotate(slopes[:, spin], basis), _rotate(orbitals[:, spin], basis)
            np.matmul(left.swapaxes(1, 2), right, out=operators[:, index])
        return operators.reshape(len(components), -1)

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        orbitals, operators = self.orbitals(components), amplitudes.reshape(-1, 2, self.size, self.size)
        steps = np.empty_like(orbitals)
        for index, (spin, basis) in enumerate(zip(self._spins, self._canonical, strict=True)):
            steps[:, spin] = _rotate(_rotate(orbitals[:, spin], basis) @ operators[:, index].swapaxes(1, 2), basis.T)
        return self.tangent(components, steps).reshape(components.shape)

    def generator_energies(self) -> Array:
        return np.maximum(abs(self._levels[:, :, None] - self._levels[:, None, :]), 0.3 * self.energy_scale).ravel()


def _rotate(orbitals: Array, basis: Array) -> Array:
    """`orbitals @ basis` as one matrix product, where NumPy would make one for each determinant."""
    return (orbitals.reshape(-1, len(basis)) @ basis).reshape(orbitals.shape)
