"""What a kind of component may offer beyond the core. Each protocol stands alone, and is recognised by its methods."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from nomagic.aliases import Array
from nomagic.solver.core import Kind


@runtime_checkable
class Moves(Protocol):
    """Q moves that mean the same thing for every component. They precondition every descent."""

    def to_generators(self, components: Array, gradient: Array) -> Array:
        """(N, Q): the gradient along the moves."""

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        """(N, P): the adjoint of `to_generators`."""

    def generator_energies(self) -> Array:
        """(Q,) or (1,): roughly the excitation energy of each move."""


@dataclass(frozen=True)
class MeanField:
    """An operator F, with lowest level 0, whose exponential takes components to components."""

    operator: Any  # in a form that only its kind needs to know
    #: The range of levels, above 0, over which 1/F is wanted.
    gap: float
    width: float
    #: (1, P): the one component at level 0, if the `gap` parts it from all others.
    ground: Array | None = None
    #: The level of F at the state's leading components. It is above 0 for an excited state.
    level: float = 0.0


class Damping(NamedTuple):
    """exp(−τF) for each τ of `times`."""

    operator: Any
    times: Array


@runtime_checkable
class Residuals(Protocol):
    """For the variance, and so for an estimate of the exact energy."""

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """(times, L, K): <l|(H − origin) exp(−τF) (H − origin)|k>, at least where `wanted` (L, K) is true.

        Without `damping` there is the one time 0. Only a kind with `MeanFields` is given any.
        A kind with `SinglePrecision` may be given numbers for `wanted`: 1 over the error that each element may have.
        """


@runtime_checkable
class MeanFields(Protocol):
    """With `Residuals`, for the second-order correction."""

    def mean_field_of(self, components: Array, slopes: Array) -> MeanField | None:
        """Row k of `slopes` is the derivative of <Ψ|Ψ> by component k in the ket, so that the sum of its products
        with the components is the one-body density. None if that state has no mean field with a gap.
        """


@runtime_checkable
class SinglePrecision(Protocol):
    """For descents that are still far from their minimum."""

    def in_single_precision(self) -> Kind | None:
        """The same kind with S good to 1e-9, and an H whose rounding errors are about 1e-8 of the energy scale, and
        unlike for <l|H|k> and <k|H|l>. None if that would be no quicker.
        """
