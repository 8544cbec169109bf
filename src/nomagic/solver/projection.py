"""Symmetry projection: optimise P|Ψ>, for P = Σ_g weights[g] g over an abelian group that commutes with H."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver.protocol import Ansatz, AnsatzWrapper, Bras, Elements


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group whose element g takes a component's row x to x[sources[g]] * factors[g]. The identity comes first.

    The trivial group and its one sector have empty names.
    """

    name: str
    sources: Array  # (G, P)
    factors: Array  # (G, P)
    characters: Array  # (G, G): a row for each irrep
    sectors: dict[str, Array]  # the weights (G,) of each sector's projector

    def __len__(self) -> int:
        return len(self.sources)

    def images(self, components: Array) -> Array:
        """(G × N, P), element by element."""
        return (components.take(self.sources, axis=1).swapaxes(0, 1) * self.factors[:, None]).reshape(
            -1, components.shape[1]
        )

    def pull_back(self, gradient: Array) -> Array:
        """The transpose of `images`."""
        parts = gradient.reshape(len(self), -1, gradient.shape[1]) * self.factors[:, None]
        return reduce(np.add, (part.take(targets, axis=1) for part, targets in zip(parts, self._targets, strict=True)))

    @cached_property
    def _targets(self) -> Array:
        return self.sources.argsort(axis=1)

    def with_parity(self, name: str, sources: Array, factors: Array | float = 1.0, odd: bool = True) -> "Symmetry":
        """The group doubled by an operation that commutes with it and squares to one."""
        parities = {"even": 1, "odd": -1} if odd else {"even": 1}
        sectors = {
            f"{sector},{parity}".lstrip(","): np.r_[weights, sign * weights] / 2
            for sector, weights in self.sectors.items()
            for parity, sign in parities.items()
        }
        doubled = (
            np.vstack([self.sources, self.sources[:, sources]]),
            np.vstack([self.factors, self.factors[:, sources] * factors]),
        )
        return Symmetry(
            f"{self.name} and {name}" if self.name else name,
            *doubled,
            np.kron([[1, 1], [1, -1]], self.characters),
            sectors,
        )

    def matching(self, wanted: str) -> list[str]:
        """The sectors that have all the comma-separated labels of `wanted`."""
        labels = set(wanted.lower().replace(",", " ").split())
        names = [name for name in self.sectors if labels <= set(name.lower().split(","))]
        if not names:
            listed = " ".join(list(self.sectors)[:16]) + (" ..." if len(self.sectors) > 16 else "")
            raise InputError(f"no sector {wanted!r} under {self.name or 'no symmetry'}; the sectors are: {listed}")
        return names


@dataclass(frozen=True)
class _ProjectedElements:
    overlap: Array
    hamiltonian: Array
    gradient: Callable[[Array, Array], Array]
    by_image: Array  # (2, L, G, K): the weighted terms of H and of S


@dataclass(frozen=True)
class _ProjectedBras:
    """P commutes with H and P² = P, so only the kets need their images."""

    bras: Bras
    symmetry: Symmetry
    weights: Array

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        inner = self.bras.elements(self.symmetry.images(kets), gradient=gradient)

        def spread(matrix: Array) -> Array:
            return (matrix[:, None, :] * self.weights[:, None]).reshape(len(matrix), -1)

        def pulled_back(of_hamiltonian: Array, of_overlap: Array) -> Array:
            return self.symmetry.pull_back(inner.gradient(spread(of_hamiltonian), spread(of_overlap)))

        terms = np.array([inner.hamiltonian, inner.overlap]).reshape(2, -1, len(self.weights), len(kets))
        terms = terms * self.weights[:, None]
        return _ProjectedElements(terms[1].sum(axis=1), terms[0].sum(axis=1), pulled_back, terms)


class Projected(AnsatzWrapper):
    def __init__(self, inner: Ansatz, symmetry: Symmetry, sector: str) -> None:
        super().__init__(inner)
        self.symmetry, self._weights = symmetry, symmetry.sectors[sector]
        self.unsteered = inner.unsteered and Projected(inner.unsteered, symmetry, sector)

    def bras(self, components: Array) -> Bras:
        return _ProjectedBras(self.inner.bras(components), self.symmetry, self._weights)

    def squared(self, bras: Array, kets: Array, origin: float) -> Array:
        parts = np.split(self.symmetry.images(kets), len(self.symmetry))
        return np.tensordot(self._weights, [self.inner.squared(bras, part, origin) for part in parts], axes=1)

    def expand(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        """The same states as plain sums. The independent components come first."""
        return self.symmetry.images(components), np.kron(self._weights[:, None], coefficients)
