"""Abelian groups that permute the numbers of a component, up to a phase, and the projectors on their sectors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from types import MappingProxyType

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping
from nomagic.solver.core import Bras, PullBack
from nomagic.solver.projection import Projector, apply_projector
from nomagic.solver.run import Notes

EVEN_AND_ODD = MappingProxyType({"even": 1, "odd": -1})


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
    #: A label that all sectors have by another projector. It may be asked for, though their names lack it.
    implied: str | None = None

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def is_trivial(self) -> bool:
        return len(self) == 1

    def images(self, components: Array) -> Array:
        """(G × N, P), element by element."""
        images = components.take(self.sources, axis=1).swapaxes(0, 1) * self.factors[:, None]
        return images.reshape(-1, components.shape[1])

    def pull_back(self, gradient: Array, *, adjoint: bool = False) -> Array:
        """The transpose of `images`, or its adjoint."""
        factors = self.factors.conj() if adjoint else self.factors
        parts = gradient.reshape(len(self), -1, gradient.shape[1]) * factors[:, None]
        return reduce(np.add, (part.take(targets, axis=1) for part, targets in zip(parts, self._targets, strict=True)))

    @cached_property
    def _targets(self) -> Array:
        return self.sources.argsort(axis=1)

    def with_parity(
        self, name: str, sources: Array, factors: Array | float = 1.0, parities: Mapping[str, complex] = EVEN_AND_ODD
    ) -> "Symmetry":
        """The group doubled by an operation that commutes with it, and times each of the `parities` squares to one."""
        sectors = {
            f"{sector},{parity}".lstrip(","): np.r_[weights, sign * weights] / 2
            for sector, weights in self.sectors.items()
            for parity, sign in parities.items()
        }
        all_sources = np.vstack([self.sources, self.sources[:, sources]])
        all_factors = np.vstack([self.factors, self.factors[:, sources] * factors])
        characters = np.kron([[1, 1], [1, -1]], self.characters)
        return Symmetry(f"{self.name} and {name}" if self.name else name, all_sources, all_factors, characters, sectors)

    def matching(self, wanted: str) -> list[str]:
        """The sectors that have all the comma-separated labels of `wanted`."""
        labels = set(wanted.lower().replace(",", " ").split()) - {self.implied}
        names = [name for name in self.sectors if labels <= set(name.lower().split(","))]
        if not names:
            raise self._no_sector(wanted)
        return names

    def labels_for(self, wanted: str) -> dict[str, str]:
        """The `matching` sectors, each with the finer labels that are asked for."""
        return {name: self.asked_finer(name, wanted) for name in self.matching(wanted)}

    def _no_sector(self, wanted: str) -> InputError:
        listed = " ".join(list(self.sectors)[:16]) + (" ..." if len(self.sectors) > 16 else "")
        if not listed:
            return InputError(f"no sector {wanted!r}: this system has no symmetry to project on")
        return InputError(f"no sector {wanted!r} under {self.name or 'no symmetry'}; the sectors are: {listed}")

    def asked_finer(self, sector: str, wanted: str) -> str:
        """The labels in `wanted` that part a sector further. It and the next two serve a group with more operations."""
        return ""

    def knows(self, sector: str, labels: str) -> bool:
        """Whether the sector has a part with such labels."""
        return not labels

    def finer(self, sector: str, labels: str) -> list[str]:
        """The next ways to extend such labels."""
        return []

    def conserved_parts(self) -> list[str]:
        """The finer labels of a number that is conserved in every sector, if projecting on them is cheap."""
        return []

    def nested(self, sector: str, finer: str) -> list[tuple["Symmetry", str]]:
        """The groups and their sectors, from the innermost, whose projectors multiply to that on these labels."""
        return [(self, sector)]

    def project(self, ansatz: Assembly, sector: str, finer: str = "") -> Assembly:
        """The ansatz under P = Σ_g sectors[sector][g] g, and under those of the `finer` labels."""
        for group, name in self.nested(sector, finer):
            ansatz = apply_projector(ansatz, _SectorProjector(group, name))
        return ansatz

    def project_as(self, ansatz: Assembly, notes: Notes) -> Assembly:
        """On the sector of the run whose result has these notes."""
        return self.project(ansatz, notes.sector or "", notes.finer_sector or "")


class _SectorProjector(Projector):
    """Each image is a component again. A move of one irrep acts on the components' part in another sector."""

    def __init__(self, symmetry: Symmetry, sector: str) -> None:
        self._group, self.weights, self.characters = symmetry, symmetry.sectors[sector], symmetry.characters

    def act(self, inner: Assembly, bras: Bras, kets: Array, gradient: bool) -> tuple[Array, PullBack]:
        elements = bras.elements(self._group.images(kets), gradient=gradient)

        def spread(matrix: Array) -> Array:
            return (matrix[:, None, :] * self.weights[:, None]).reshape(len(matrix), -1)

        def pull_back(of_hamiltonian: Array, of_overlap: Array) -> Array:
            return self._group.pull_back(elements.gradient(spread(of_hamiltonian), spread(of_overlap)))

        terms = inner.species_elements(elements)
        return terms.reshape(*terms.shape[:3], len(self), len(kets)), pull_back

    def residual_overlaps(
        self, inner: Assembly, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        assert inner.residual_overlaps is not None
        wanted = wanted if wanted.dtype == bool else wanted * np.linalg.norm(self.weights)
        terms = inner.residual_overlaps(bras, self._group.images(kets), origin, damping, np.tile(wanted, len(self)))
        return self.weights @ terms.reshape(-1, len(bras), len(self), len(kets))

    def to_species(self, inner: Assembly, components: Array, gradient: Array) -> Array:
        amplitudes = inner.to_species(self._group.images(components), self._group.images(gradient))
        by_image = amplitudes.reshape(len(amplitudes), len(self), -1)
        return (self.characters.conj() / len(self) @ by_image).reshape(-1, len(components), amplitudes.shape[2])

    def from_species(self, inner: Assembly, components: Array, amplitudes: Array) -> Array:
        images, flat = self._group.images(components), amplitudes.reshape(-1, len(self), amplitudes[0].size)
        by_image = self.characters.T / len(self) @ flat
        by_image = by_image if np.iscomplexobj(images) else by_image.real
        steps = inner.from_species(images, by_image.reshape(len(by_image), len(images), -1))
        steps = self._group.pull_back(steps, adjoint=True)
        return steps if np.iscomplexobj(components) else steps.real

    def expand(self, components: Array, coefficients: Array) -> tuple[Array, Array]:
        return self._group.images(components), np.kron(self.weights[:, None], coefficients)
