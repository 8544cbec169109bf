"""All determinants, as a dense space. Beyond half filling its strings are those of the holes, as components are."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.full_ci import FullCI, has_real_symmetry
from nomagic.ansatz.determinants.exact.spin_functions import build_spin_functions
from nomagic.ansatz.determinants.exact.state import CIState
from nomagic.ansatz.determinants.exact.strings import (
    build_transformation,
    list_strings,
    minors,
    permute_strings,
    swap_holes_and_particles,
)
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import FactoredInteraction
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.errors import InputError
from nomagic.solver.exact.davidson import Block
from nomagic.solver.exact.space import DenseSpace, Factors, OrthogonalBasis
from nomagic.solver.symmetry import Symmetry

_NUMBERS_AT_ONCE = 2**20  # in the minors of many determinants
_SYMMETRIC = 1e-10  # of the largest integral: one that symmetry forbids, and that is too small to move a level


class DeterminantSpace(DenseSpace):
    """A vector is PySCF's CI matrix, flattened. Blocks are the spins and the irreps of a point group."""

    has_symmetric_blocks = True

    def __init__(self, integrals: Integrals, space: OrbitalSpace, symmetry: Symmetry | None, of_holes: bool) -> None:
        self._particles, self._space, self._of_holes = integrals.electrons, space, of_holes
        self._integrals = integrals.for_holes() if of_holes else integrals
        self._electrons, self._orbitals = self._integrals.electrons, integrals.size
        self._shape = math.comb(integrals.size, self._electrons[0]), math.comb(integrals.size, self._electrons[1])
        self.size, self._labels = math.prod(self._shape), _irrep_labels(symmetry, integrals.size)
        self._tensors = _whole_tensors(integrals)
        if not (integrals.spin_free or has_real_symmetry(self._tensors)):
            raise InputError("integrals that differ between the spins need (pq|rs) = (qp|rs) to be solved exactly")
        self._full_ci = cache(lambda electrons: FullCI(self._integrals, self._tensors, electrons))
        self._permuted: dict[bytes, tuple[Array, Array]] = {}

    def blocks(self, multiplicities: Sequence[int | None], *, split: bool = True) -> list[Block]:
        if not self._integrals.spin_free:
            return [self._full_ci(self._electrons).whole_block()]
        count, least = sum(self._electrons), abs(self._electrons[0] - self._electrons[1]) + 1
        blocks = []
        for multiplicity in range(least, most_unpaired(self._orbitals, count) + 2, 2):
            if multiplicity in multiplicities or None in multiplicities:
                alpha = (count + multiplicity - 1) // 2
                blocks += self._full_ci((alpha, count - alpha)).spin_blocks(self._electrons, self._labels * split)
        return blocks

    def breaks_blocks(self) -> bool:
        pairs, tensor = np.bitwise_xor.outer(self._labels, self._labels), self._tensors[0]
        forbidden = np.r_[self._integrals.one_body[0][pairs != 0], tensor[np.not_equal.outer(pairs, pairs)]]
        return self._integrals.spin_free and abs(forbidden).max(initial=0) > _SYMMETRIC * abs(tensor).max()

    def apply(self, vectors: Array) -> Array:
        return self._full_ci(self._electrons).apply(vectors)

    def spin_basis(self, multiplicity: int) -> sparse.csr_array:
        return build_spin_functions(self._orbitals, self._electrons, multiplicity).matrix

    def permutation(self, sources: Array, factors: Array) -> tuple[Array, Array]:
        size, (rows, columns) = self._orbitals, self._shape
        targets = np.argsort(sources[:size])
        (alpha, of_alpha), (beta, of_beta) = (self._permute(targets, factors[targets], n) for n in self._electrons)
        swaps_spins = sources[0] >= size
        places = alpha[:, None] + beta * rows if swaps_spins else alpha[:, None] * columns + beta
        return places.ravel(), np.outer(of_alpha, of_beta).ravel()

    def _permute(self, targets: Array, signs: Array, count: int) -> tuple[Array, Array]:
        if (key := np.r_[targets, signs, count].tobytes()) not in self._permuted:
            self._permuted[key] = permute_strings(targets, signs, count)
        return self._permuted[key]

    def factorise(self, components: Array) -> Factors:
        orbitals = components.reshape(len(components), -1, self._orbitals)
        (left, of_left), (right, of_right) = map(minors, np.split(orbitals, self._electrons[:1], axis=1))
        return Factors(left, right, lambda first, second: np.hstack([*of_left(first), *of_right(second)]))

    def expand(self, components: Array, coefficients: Array) -> Array:
        count = max(1, _NUMBERS_AT_ONCE // (max(self._shape) * self._orbitals))
        parts, expand = (slice(first, first + count) for first in range(0, len(components), count)), super().expand
        return reduce(np.add, (expand(components[part], coefficients[part]) for part in parts))

    def orthogonal_bases(self, vectors: Array) -> list[OrthogonalBasis]:
        """Of the given orbitals, which can suit a lattice, and of the natural ones."""
        natural = self._natural_orbitals(vectors)
        rotated = build_transformation(natural, self._electrons)(vectors.reshape(-1, *self._shape)).reshape(
            vectors.shape
        )
        return [
            OrthogonalBasis(vectors, partial(self._determinants, np.eye(self._orbitals))),
            OrthogonalBasis(
                rotated, partial(self._determinants, natural), np.kron(np.eye(sum(self._electrons)), natural)
            ),
        ]

    def _determinants(self, orbitals: Array, indices: Array) -> Array:
        strings = zip(self._electrons, np.divmod(indices, self._shape[1]), strict=True)
        occupied = np.hstack([list_strings(self._orbitals, count)[1][at] for count, at in strings])
        return orbitals.T[occupied].reshape(len(indices), -1)

    def _natural_orbitals(self, vectors: Array) -> Array:
        """As columns, each in the place of an orbital of its irrep."""
        plain = OrbitalSpace.plain(self._orbitals)
        states = (CIState(vector.reshape(self._shape), self._electrons, 0, plain) for vector in vectors)
        density, natural = np.sum([state.rdm1s() for state in states], axis=(0, 1)), np.eye(self._orbitals)
        for label in np.unique(self._labels):
            among = np.ix_(self._labels == label, self._labels == label)
            natural[among] = np.linalg.eigh(-density[among])[1]
        return natural

    def exact_state(self, vector: Array, multiplicity: int | None) -> CIState | None:
        if multiplicity is None or not self._has_restricted_orbitals:
            return None
        matrix = np.ascontiguousarray(vector.reshape(self._shape))
        if self._of_holes:
            matrix = swap_holes_and_particles(matrix, self._orbitals, self._electrons)
        return CIState(matrix, self._particles, multiplicity, self._space)

    @cached_property
    def _has_restricted_orbitals(self) -> bool:
        return np.array_equal(*self._space.active) and np.array_equal(*self._space.core)


def _whole_tensors(integrals: Integrals) -> tuple[Array, ...]:
    """One for all spins, or αα, αβ and ββ."""
    if not isinstance(two_body := integrals.two_body, FactoredInteraction):
        return two_body.tensors
    pairs = [(0, 0)] if two_body.restricted else [(0, 0), (0, 1), (1, 1)]
    return tuple(np.tensordot(two_body.factors[left], two_body.factors[right], axes=(0, 0)) for left, right in pairs)


def _irrep_labels(symmetry: Symmetry | None, size: int) -> Array:
    """Under the operations that only change signs. A product of irreps is the XOR of their labels."""
    labels, group = np.zeros(size, dtype=int), [np.zeros(size, dtype=bool)]
    if symmetry is None:
        return labels
    for factors in symmetry.factors[(symmetry.sources == symmetry.sources[0]).all(axis=1)]:
        is_odd = factors[:size] != factors[0]
        if not any(np.array_equal(is_odd, known) for known in group):
            labels += is_odd * len(group)
            group += [is_odd ^ known for known in group]
    return labels
