"""Spin rotations as a projector for the solver."""

import numpy as np

from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras
from nomagic.ansatz.determinants.second_order.residuals import residual_overlaps
from nomagic.ansatz.determinants.spin.rotations import SpinRotations
from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping
from nomagic.solver.core import Bras
from nomagic.solver.projection import Projector, PullBack, projected

_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)


def spin_projected(determinants: DeterminantAnsatz, rotations: SpinRotations) -> Assembly:
    return projected(Assembly.of(determinants), _SpinProjector(determinants, rotations))


class _SpinProjector(Projector):
    """A turned determinant is no component, so the kernel turns the kets, and this must be the innermost projector.

    Moves are singlets, the same for both spins, or triplets. For them to suit, the ansatz must know the multiplicity.
    """

    def __init__(self, determinants: DeterminantAnsatz, rotations: SpinRotations) -> None:
        self._determinants, self._turns, self.weights = determinants, rotations.turns(), rotations.weights
        self.characters = np.array([np.ones(len(self)), np.cos(rotations.angles)])

    def act(self, inner: Assembly, bras: Bras, kets: Array, gradient: bool) -> tuple[Array, PullBack]:
        assert isinstance(bras, DeterminantBras)
        elements = bras.elements(kets, gradient=gradient, turns=self._turns)
        return inner.species_elements(elements).reshape(2, 1, -1, len(self), len(kets)), elements.gradient

    def residual_overlaps(
        self, inner: Assembly, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        turns = self._turns.action, self.weights
        terms = residual_overlaps(self._determinants.kernel, bras, kets, origin, damping, wanted, *turns)
        return np.tensordot(terms, self.weights, axes=(1, 0))

    def to_species(self, inner: Assembly, components: Array, gradient: Array) -> Array:
        by_spin = inner.moves.to_generators(components, gradient).reshape(len(components), 2, -1)
        return (_SUM_AND_DIFFERENCE @ by_spin).swapaxes(0, 1)

    def from_species(self, inner: Assembly, components: Array, amplitudes: Array) -> Array:
        by_spin = _SUM_AND_DIFFERENCE @ amplitudes.swapaxes(0, 1)
        return inner.moves.from_generators(components, by_spin.reshape(len(components), -1))

    def species_energies(self, inner: Assembly) -> Array:
        return np.split(inner.moves.generator_energies(), 2)[0]
