"""A lattice's whole symmetry. Translations and a parity name a sector; reflections and total S_z part it further.

Reflections do not commute with all translations. So each is used only in the sectors whose projector it commutes
with, and the product of such projectors is again one. Two reflections make a rotation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from fractions import Fraction

import numpy as np

from nomagic.ansatz.sector_labels import split_labels
from nomagic.ansatz.translations import Operation, SiteAction, divisors
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.symmetry import Symmetry

#: Total S_z takes half as many turns as there are spins, of complex components. Unless it is asked for, it is used
#: only while all the images of a component come to no more than this. Otherwise only its parity is, which takes two.
_MOST_IMAGES_WITH_SZ = 400
_MOST_IMAGES_TO_SEARCH_SZ = 80  # the same for the search for a lower state, which tries every value
_SIGNS = {"+": 1.0, "-": -1.0}

_Sum = dict[bytes, tuple[Operation, complex]]  # a projector, as weighted operations


@dataclass(frozen=True)
class SpinZ:
    """For a Hamiltonian that conserves the sum of the sites' levels, which is `most`/2 − S_z."""

    levels: Array  # (P,): that sum for each number of a component, over its own site or block
    most: int
    #: Whether the sectors are those of spin flip, which holds S_z and −S_z together.
    flipped: bool

    def labels(self) -> dict[str, tuple[int, ...]]:
        """With their sums of levels."""
        found: dict[str, tuple[int, ...]] = {}
        for level in sorted(range(self.most + 1), key=lambda level: abs(2 * level - self.most)):
            spin = Fraction(self.most, 2) - level
            if not self.flipped or not spin:
                found[f"sz={spin}"] = (level,)
            elif spin > 0:
                found[f"sz=+-{spin}"] = (level, self.most - level)
        return found

    def parities(self) -> dict[str, int]:
        """Of a whole S_z, with that of the sum of levels."""
        return {} if self.most % 2 else {"sz=even": self.most // 2 % 2, "sz=odd": 1 - self.most // 2 % 2}

    def turns(self, label: str) -> int:
        level = self.labels()[label][0]
        return max(level, self.most - level) + 1

    def group(self, label: str) -> Symmetry:
        if label in self.parities():
            signs, characters = (-1.0) ** np.outer([0, 1], self.levels), np.array([[1.0, 1.0], [1.0, -1.0]])
            sources = np.tile(np.arange(len(self.levels)), (2, 1))
            return Symmetry("sz", sources, signs, characters, {label: characters[self.parities()[label]] / 2})
        count = self.turns(label)
        angles = 2j * np.pi * np.arange(count) / count
        weights = np.exp(-np.outer(self.labels()[label], angles)).sum(axis=0) / count
        sources, factors = np.tile(np.arange(len(self.levels)), (count, 1)), np.exp(np.outer(angles, self.levels))
        return Symmetry("sz", sources, factors, np.exp(-np.outer(np.arange(count), angles)), {label: weights})


@dataclass(frozen=True, eq=False)
class LatticeSymmetry(Symmetry):
    mirrors: dict[str, Operation] = field(default_factory=dict)
    spin_z: SpinZ | None = None

    @classmethod
    def of(cls, coarse: Symmetry, mirrors: dict[str, Operation], spin_z: SpinZ | None = None) -> "LatticeSymmetry":
        return cls(**{own.name: getattr(coarse, own.name) for own in fields(Symmetry)}, mirrors=mirrors, spin_z=spin_z)

    @property
    def is_trivial(self) -> bool:
        return len(self) == 1 and not self.mirrors and self.spin_z is None

    def matching(self, wanted: str) -> list[str]:
        momenta, finer, others = split_labels(wanted)
        names = super().matching(",".join(others))
        if momenta and "kx" in names[0] and set(momenta) == {"k"}:
            if momenta["k"]:
                raise InputError("a rectangle's momentum has two parts: write k=pi,0 or k=pi,pi, for example")
            momenta = dict.fromkeys(("kx", "ky"), momenta["k"])
        for sign in (1, -1):  # real components hold k and −k in one sector
            turned = {(axis, sign * turns % 1) for axis, turns in momenta.items()}
            if found := [name for name in names if turned <= set(split_labels(name)[0].items())]:
                break
        else:
            raise self._no_sector(wanted)
        if allowed := [name for name in found if self._with_labels(name, finer) is not None]:
            return allowed
        known = [
            *(f"{name}=+ {name}=-" for name in self.mirrors),
            *list(self.spin_z.labels() if self.spin_z else ())[:6],
        ]
        raise InputError(
            f"no sector {wanted!r}: a label is no symmetry of this Hamiltonian, or does not commute with the others. "
            f"The finer labels are: {' '.join(known) or 'none'}"
        )

    def asked_finer(self, sector: str, wanted: str) -> str:
        return ",".join(split_labels(wanted)[1])

    def knows(self, sector: str, labels: str) -> bool:
        return self._with_labels(sector, split_labels(labels)[1]) is not None

    def finer(self, sector: str, labels: str) -> list[str]:
        known = split_labels(labels)[1]
        projector = self._with_labels(sector, known)
        assert projector is not None
        if (found := list(self._completions(projector, known))) != [known]:
            return [",".join(own) for own in found]
        if self.spin_z is None or any(label.startswith("sz") for label in known):
            return []
        choices = list(self.spin_z.labels())
        cheap = len(projector) * self.spin_z.turns(choices[0]) <= _MOST_IMAGES_WITH_SZ
        return [",".join([*known, label]) for label in (choices if cheap else self.spin_z.parities())]

    def conserved_parts(self) -> list[str]:
        labels = list(self.spin_z.labels()) if self.spin_z else []
        return labels if self.spin_z and len(self) * self.spin_z.turns(labels[0]) <= _MOST_IMAGES_TO_SEARCH_SZ else []

    def project(self, ansatz: Assembly, sector: str, finer: str = "") -> Assembly:
        ansatz = super().project(ansatz, sector)
        for label in sorted(split_labels(finer)[1], key=lambda label: label.startswith("sz")):
            name, _, value = label.partition("=")
            if self.spin_z and name == "sz":
                group = self.spin_z.group(label)
            else:
                sources, signs = map(np.array, zip((self.sources[0], self.factors[0]), self.mirrors[name], strict=True))
                characters = np.array([[1.0, 1.0], [1.0, -1.0]])
                group = Symmetry(name, sources, signs, characters, {label: np.array([1, _SIGNS[value]]) / 2})
            ansatz = group.project(ansatz, label)
        return ansatz

    def _with_labels(self, sector: str, labels: list[str]) -> _Sum | None:
        """The sector's projector times those of the reflections. None if the labels cannot be had together."""
        operations = map(Operation, self.sources, self.factors)
        projector: _Sum | None = {
            g.key: (g, weight) for g, weight in zip(operations, self.sectors[sector], strict=True)
        }
        for label in labels:
            name, _, value = label.partition("=")
            if name != "sz":
                projector = (
                    _halved(projector, self.mirrors[name], value) if projector and name in self.mirrors else None
                )
            elif self.spin_z is None or label not in self.spin_z.labels() | self.spin_z.parities():
                return None
        return projector

    def _completions(self, projector: _Sum, labels: list[str]) -> Iterator[list[str]]:
        for name, mirror in self.mirrors.items():
            if _halved(projector, mirror, "+"):
                for sign in _SIGNS:
                    yield from self._completions(_halved(projector, mirror, sign) or {}, [*labels, f"{name}={sign}"])
                return
        yield labels


def _halved(projector: _Sum, mirror: Operation, sign: str) -> _Sum | None:
    """The projector times (1 ± mirror)/2, if the two commute and the mirror is not one of its operations already."""
    if mirror.key in projector:
        return None
    halved: _Sum = {}
    for key, (operation, weight) in projector.items():
        mirrored = mirror.then(operation)
        if not abs(projector.get(mirrored.then(mirror).key, (operation, np.inf))[1] - weight) < 1e-12:
            return None
        halved |= {key: (operation, weight / 2), mirrored.key: (mirrored, _SIGNS[sign] * weight / 2)}
    return halved


def find_mirrors(sites: int, action: SiteAction, known_width: int | None = None) -> dict[str, Operation]:
    """x → −x, y → −y, the two diagonals, and r → −r. If the width is not known: for the rectangle that has most."""
    if known_width is None and action(np.roll(np.arange(sites), 1)):
        known_width = sites  # folded into a rectangle, a ring would seem to have more
    best: dict[str, Operation] = {}
    for width in [known_width] if known_width and known_width > 1 else reversed(divisors(sites)[1:]):
        grid = np.arange(sites).reshape(-1, width)
        # Through the middle if that is a symmetry. A periodic side may have its mirror one site further on.
        choices = {
            "mx": [np.roll(grid[:, ::-1], step, 1) for step in (0, 1)],
            "my": [np.roll(grid[::-1], step, 0) for step in (0, 1)] * (len(grid) > 1),
            "md": [grid.T] * (len(grid) == width),
            "ma": [grid[::-1, ::-1].T] * (len(grid) == width),
            "inversion": [grid[::-1, ::-1]] * (len(grid) > 1),
        }
        found: dict[str, Operation] = {}
        for name, grids in choices.items():
            for operation in (action(own.ravel()) for own in grids if not np.array_equal(own, grid)):
                if (
                    operation
                    and operation.then(operation).key == Operation(np.sort(operation.sources), abs(operation.signs)).key
                ):
                    found[name] = operation
                    break
        best = max(best, found, key=len)
    return best
