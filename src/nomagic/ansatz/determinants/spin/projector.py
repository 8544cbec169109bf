"""Spin rotations as a projector for the solver."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras
from nomagic.ansatz.determinants.second_order.residuals import residual_overlaps
from nomagic.ansatz.determinants.spin.fewer_rotations import Quadratures
from nomagic.ansatz.determinants.spin.rotations import SpinRotations
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping
from nomagic.solver.core import Bras, PullBack
from nomagic.solver.projection import Projector, apply_projector

_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)
_HEIGHT_OF_A_HIGH_SPIN = 3.0  # in units of the energy scale, for the spins that a short rule lets through
# Of an overlap. Times the energy of a high spin, it must stay under the least penalty of a single-precision descent.
_SINGLE_PRECISION_LEAK = 1e-9


def project_on_spin(determinants: DeterminantAnsatz, rotations: SpinRotations) -> Assembly:
    """The ansatz whose elements are <bra|P_S|ket> and <bra|H P_S|ket>, with P_S the projector of the `rotations`."""
    return apply_projector(Assembly.of(determinants), _SpinProjector(determinants, rotations))


class _SpinProjector(Projector):
    """A spin-rotated determinant is no component, so the kernel rotates the kets, and this projector is innermost.

    Moves are singlets, the same for both spins, or triplets. For them to suit, the ansatz must know the multiplicity.
    The number of rotations varies. So the solver sees two operations: their sums with cos²(β/2) and with sin²(β/2).
    """

    weights, characters = np.ones(2), np.array([[1.0, 1.0], [1.0, -1.0]])

    def __init__(self, determinants: DeterminantAnsatz, rotations: SpinRotations) -> None:
        self._determinants, self._quadratures = determinants, Quadratures(rotations)

    def __len__(self) -> int:
        return len(self._quadratures.weights[-1])

    def act(self, inner: Assembly, bras: Bras, kets: Array, gradient: bool) -> tuple[Array, PullBack]:
        assert isinstance(bras, DeterminantBras)
        quadratures, rule = self._quadratures, -1
        if bras.is_single_precision:
            orbitals = self._determinants.orbitals(kets)
            rule = quadratures.shortest(bras.orbitals, orbitals, 1 / _SINGLE_PRECISION_LEAK).max()
        elements = bras.elements(kets, gradient=gradient, ket_rotations=quadratures.ket_rotations[rule])
        halves = quadratures.weights[rule] * (1 + np.outer([1, -1], quadratures.cosines[rule])) / 2
        by_rotation = inner.species_elements(elements).reshape(2, 1, -1, halves.shape[1], len(kets))
        return halves @ by_rotation, elements.gradient

    def residual_overlaps(
        self, inner: Assembly, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        quadratures, determinants = self._quadratures, self._determinants
        rules = np.full(wanted.shape, -1)
        if wanted.dtype != bool:
            demands = wanted * (_HEIGHT_OF_A_HIGH_SPIN * inner.energy_scale) ** 2
            rules = quadratures.shortest(determinants.orbitals(bras), determinants.orbitals(kets), demands)
        by_rule = [
            (quadratures.ket_rotations[at].action, quadratures.weights[at], rules == at) for at in np.unique(rules)
        ]
        return residual_overlaps(determinants.kernel, bras, kets, origin, damping, wanted, by_rule)

    def to_species(self, inner: Assembly, components: Array, gradient: Array) -> Array:
        by_spin = inner.moves.to_generators(components, gradient).reshape(len(components), 2, -1)
        return (_SUM_AND_DIFFERENCE @ by_spin).swapaxes(0, 1)

    def from_species(self, inner: Assembly, components: Array, amplitudes: Array) -> Array:
        by_spin = _SUM_AND_DIFFERENCE @ amplitudes.swapaxes(0, 1)
        return inner.moves.from_generators(components, by_spin.reshape(len(components), -1))

    def species_energies(self, inner: Assembly) -> Array:
        return np.split(inner.moves.generator_energies(), 2)[0]
