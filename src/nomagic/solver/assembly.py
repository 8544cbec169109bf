"""A kind of component as the solver holds it: the core, and each capability or a default in its place.

A projector, or the sharing of work among processes, is an assembly with some parts replaced. Parts must be picklable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.mpi import rank_count
from nomagic.runtime.threads import share_out, thread_count
from nomagic.solver.capabilities import Damping, MeanField, MeanFields, Moves, Residuals, SinglePrecision
from nomagic.solver.core import Bras, Elements, Kind, MatrixElements

_WORK_WORTH_A_CALL, _CHEAP_PAIR = 2e7, 1e5  # floating-point operations
_PENALTY = 1e-7  # in units of the energy scale


class PlainMoves:
    """The `Moves` of a kind that knows no better: each number of a row, at one cost. All moves are of one species."""

    energy_scale: float
    tangent: Callable[[Array, Array], Array]

    def to_generators(self, components: Array, gradient: Array) -> Array:
        return gradient

    def from_generators(self, components: Array, amplitudes: Array) -> Array:
        return self.tangent(components, amplitudes)

    def generator_energies(self) -> Array:
        return np.full(1, self.energy_scale)

    def to_species(self, components: Array, gradient: Array) -> Array:
        return self.to_generators(components, gradient)[None]

    def from_species(self, components: Array, amplitudes: Array) -> Array:
        return self.from_generators(components, amplitudes[0])

    def species_energies(self) -> Array:
        return self.generator_energies()


class _KindMoves(PlainMoves):
    def __init__(self, kind: Kind, energy_scale: float) -> None:
        self.tangent, self.energy_scale = kind.tangent, energy_scale
        if isinstance(kind, Moves):
            methods = "to_generators", "from_generators", "generator_energies"
            vars(self).update({name: getattr(kind, name) for name in methods})


def one_species_elements(elements: Elements) -> Array:
    return np.array([[elements.hamiltonian], [elements.overlap]])


def without_images(components: Array, coefficients: Array) -> tuple[Array, Array]:
    return components, coefficients


@dataclass(frozen=True, eq=False)
class Assembly:
    """A Hamiltonian and a kind of component. `core.py` and `capabilities.py` describe the first seven fields."""

    start: Callable[[np.random.Generator], Array]
    bras: Callable[[Array], Bras]
    normalize: Callable[[Array], Array]
    tangent: Callable[[Array, Array], Array]
    moves: Moves
    residual_overlaps: Callable[[Array, Array, float, Damping | None, Array], Array] | None
    mean_field_of: Callable[[Array, Array], MeanField | None] | None
    #: Under a projector, moves fall into Γ species that do not mix, of which the first commutes with it. These are
    #: `to_generators` parted by species, as (Γ, N, Q); its adjoint; and `generator_energies` for one species.
    to_species: Callable[[Array, Array], Array]
    from_species: Callable[[Array, Array], Array]
    species_energies: Callable[[], Array]
    #: A typical excitation energy. Tolerances and penalties are multiples of it.
    energy_scale: float
    #: About the floating-point operations of the elements between two components, if they are costly.
    pair_work: float
    #: Whether the error is known to go as the second-order correction. If not, the variance must bear that out.
    error_follows_correction: bool
    #: If the Hamiltonian holds a term that only steers the search: the assembly without it, which gives the energies.
    unsteered: "Assembly | None"
    #: The kets that a matrix element takes for each component: the operations of a projector, if there is one.
    kets_per_component: int = 1
    #: (2, Γ, L, K): H and S as each species of move sees them, from the result of `bras(...).elements(...)`.
    species_elements: Callable[[Elements], Array] = one_species_elements
    #: The states `coefficients` (N, roots) as sums over all images that are components, the originals first.
    with_images: Callable[[Array, Array], tuple[Array, Array]] = without_images
    #: A quicker way to the diagonal elements, if there is one.
    fast_diagonal: Callable[[Array], MatrixElements] | None = None
    #: If there are copies in other processes: what applies a change to them all.
    spread: Callable[[Callable[["Assembly"], "Assembly"]], "Assembly"] | None = None
    #: What builds it again in another process, if it is not to be pickled part by part.
    recipe: Callable[[], "Assembly"] | None = None
    #: Whether MPI ranks share its kernels.
    is_distributed: bool = False
    #: A quicker twin, whose H is good only to single precision. It may guide a descent, but gives no energy.
    single_precision: "Assembly | None" = None
    #: The electrons or holes in a determinant. The more there are, the less the slope of a series is to be trusted.
    fermions: int = 0

    @classmethod
    def of(cls, kind: Kind) -> "Assembly":
        """A kind may also have `energy_scale`, `pair_work`, `error_follows_correction`, `unsteered` and `fermions`."""
        scale, unsteered = getattr(kind, "energy_scale", 1.0), getattr(kind, "unsteered", None)
        moves = _KindMoves(kind, scale)
        single_precision = kind.in_single_precision() if isinstance(kind, SinglePrecision) else None
        return cls(
            kind.start,
            kind.bras,
            kind.normalize,
            kind.tangent,
            moves,
            kind.residual_overlaps if isinstance(kind, Residuals) else None,
            kind.mean_field_of if isinstance(kind, MeanFields) else None,
            moves.to_species,
            moves.from_species,
            moves.species_energies,
            scale,
            getattr(kind, "pair_work", 0.0),
            getattr(kind, "error_follows_correction", False),
            None if unsteered is None else cls.of(unsteered),
            single_precision=None if single_precision is None else cls.of(single_precision),
            fermions=getattr(kind, "fermions", 0),
        )

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        return (self.recipe, ()) if self.recipe else super().__reduce_ex__(protocol)

    @property
    def workers(self) -> int:
        """The cores that share its kernels."""
        return thread_count() * (rank_count() if self.is_distributed else 1)

    @property
    def penalty(self) -> float:
        """The usual `Subspace.penalty`."""
        return _PENALTY * self.energy_scale

    @property
    def has_cheap_pairs(self) -> bool:
        """Whether a step costs hardly more for many starts than for few."""
        return self.pair_work < _CHEAP_PAIR

    def among(self, components: Array, *, gradient: bool = False) -> Elements:
        """S and H, each (N, N), between all pairs of the normalised `components` (N, P)."""
        return self.bras(components).elements(components, gradient=gradient)

    def diagonal_elements(self, components: Array) -> MatrixElements:
        if self.fast_diagonal:
            return self.fast_diagonal(components)
        return compute_diagonal(self.bras, self.pair_work, components)


def compute_diagonal(bras: Callable[[Array], Bras], pair_work: float, components: Array) -> MatrixElements:
    """If pairs are costly, no elements off the diagonal are worked out."""
    count = len(components)
    size = 1 if (count - 1) * pair_work > _WORK_WORTH_A_CALL else count
    groups = [slice(first, first + size) for first in range(0, count, size)]
    parts: dict[int, Elements] = {}

    def evaluate(start: int, stop: int) -> None:
        for at in range(start, stop):
            parts[at] = bras(components[groups[at]]).elements(components[groups[at]], gradient=True)

    def gradient(of_hamiltonian: Array, of_overlap: Array) -> Array:
        weights = ((np.diag(of_hamiltonian[group]), np.diag(of_overlap[group])) for group in groups)
        return np.concatenate([parts[at].gradient(*pair) for at, pair in enumerate(weights)])

    share_out(evaluate, len(groups), count * pair_work)
    diagonals = [(parts[at].overlap.diagonal(), parts[at].hamiltonian.diagonal()) for at in range(len(groups))]
    overlap, hamiltonian = np.hstack(diagonals)
    return MatrixElements(overlap.real, hamiltonian.real, gradient)
