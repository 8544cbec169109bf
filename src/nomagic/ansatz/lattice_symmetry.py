"""A lattice's whole symmetry. Translations and a parity name a sector; reflections and total S_z part it further.

Reflections do not commute with all translations. So each is used only in the sectors whose projector it commutes
with, and the product of such projectors is again one. Two reflections make a rotation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from fractions import Fraction

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.sector_labels import split_labels
from nomagic.ansatz.translations import Operation, SiteAction, divisors
from nomagic.errors import InputError
from nomagic.solver.symmetry import Symmetry

#: Total S_z takes half as many rotations as there are spins, of complex components. Unless it is asked for, it is used
#: only while all the images of a component come to no more than this. Otherwise only its parity is, which takes two.
_MOST_IMAGES_WITH_SZ = 400
_MOST_IMAGES_TO_SEARCH_SZ = 80  # the same for the search for a lower state, which tries every value
_PARITY_CHARACTERS = np.array([[1.0, 1.0], [1.0, -1.0]])
_SIGNS = {"+": 1.0, "-": -1.0}

_Projector = dict[bytes, tuple[Operation, complex]]  # a projector, as weighted operations


@dataclass(frozen=True)
class SpinZ:
    """For a Hamiltonian that conserves the sum of the sites' levels, which is `most`/2 − S_z."""

    levels: Array  # (P,): that sum for each number of a component, over its site or block
    most: int
    #: Whether the sectors are those of spin flip, which holds S_z and −S_z together.
    flipped: bool

    def labels(self) -> dict[str, tuple[int, ...]]:
        """Each label, such as "sz=1/2", with the sums of levels that it allows. The least |S_z| comes first."""
        labels: dict[str, tuple[int, ...]] = {}
        for level in sorted(range(self.most + 1), key=lambda level: abs(2 * level - self.most)):
            spin = Fraction(self.most, 2) - level
            if not self.flipped or not spin:
                labels[f"sz={spin}"] = (level,)
            elif spin > 0:
                labels[f"sz=+-{spin}"] = (level, self.most - level)
        return labels

    def parities(self) -> dict[str, int]:
        """ "sz=even" and "sz=odd", each with the parity of the sum of levels. Neither if S_z is a half-integer."""
        return {} if self.most % 2 else {"sz=even": self.most // 2 % 2, "sz=odd": 1 - self.most // 2 % 2}

    def angle_count(self, label: str) -> int:
        level = self.labels()[label][0]
        return max(level, self.most - level) + 1

    def group(self, label: str) -> Symmetry:
        """The T rotations about z in P = Σ_t exp(2πi t (L − l) / T) / T, which projects the sum of levels L on l."""
        if label in self.parities():
            factors, characters = (-1.0) ** np.outer([0, 1], self.levels), _PARITY_CHARACTERS
            weights = characters[self.parities()[label]] / 2
        else:
            count = self.angle_count(label)
            angles = 2j * np.pi * np.arange(count) / count
            factors, characters = np.exp(np.outer(angles, self.levels)), np.exp(-np.outer(np.arange(count), angles))
            weights = np.exp(-np.outer(self.labels()[label], angles)).sum(axis=0) / count
        sources = np.tile(np.arange(len(self.levels)), (len(factors), 1))
        return Symmetry("sz", sources, factors, characters, {label: weights})


@dataclass(frozen=True, eq=False)
class LatticeSymmetry(Symmetry):
    """The abelian group of translations and parities, with the reflections and S_z that part its sectors further."""

    mirrors: dict[str, Operation] = field(default_factory=dict)
    spin_z: SpinZ | None = None

    @classmethod
    def of(cls, coarse: Symmetry, mirrors: dict[str, Operation], spin_z: SpinZ | None = None) -> "LatticeSymmetry":
        return cls(**{key.name: getattr(coarse, key.name) for key in fields(Symmetry)}, mirrors=mirrors, spin_z=spin_z)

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
            signed = {(axis, sign * momentum % 1) for axis, momentum in momenta.items()}
            if matches := [name for name in names if signed <= set(split_labels(name)[0].items())]:
                break
        else:
            raise self._no_sector(wanted)
        if allowed := [name for name in matches if self._with_labels(name, finer) is not None]:
            return allowed
        known = [f"{name}=+ {name}=-" for name in self.mirrors] + list(self.spin_z.labels() if self.spin_z else ())[:6]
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
        if (completions := list(self._completions(projector, known))) != [known]:
            return [",".join(completion) for completion in completions]
        if self.spin_z is None or any(label.startswith("sz") for label in known):
            return []
        choices = list(self.spin_z.labels())
        cheap = len(projector) * self.spin_z.angle_count(choices[0]) <= _MOST_IMAGES_WITH_SZ
        return [",".join([*known, label]) for label in (choices if cheap else self.spin_z.parities())]

    def conserved_parts(self) -> list[str]:
        if self.spin_z is None:
            return []
        labels = list(self.spin_z.labels())
        return labels if len(self) * self.spin_z.angle_count(labels[0]) <= _MOST_IMAGES_TO_SEARCH_SZ else []

    def nested(self, sector: str, finer: str) -> list[tuple[Symmetry, str]]:
        groups = super().nested(sector, finer)
        for label in sorted(split_labels(finer)[1], key=lambda label: label.startswith("sz")):
            name, _, value = label.partition("=")
            if self.spin_z and name == "sz":
                group = self.spin_z.group(label)
            else:
                sources, signs = map(np.array, zip((self.sources[0], self.factors[0]), self.mirrors[name], strict=True))
                group = Symmetry(name, sources, signs, _PARITY_CHARACTERS, {label: np.array([1, _SIGNS[value]]) / 2})
            groups.append((group, label))
        return groups

    def _with_labels(self, sector: str, labels: list[str]) -> _Projector | None:
        """The sector's projector times those of the reflections. None if the labels cannot be had together."""
        operations = map(Operation, self.sources, self.factors)
        projector = {g.key: (g, weight) for g, weight in zip(operations, self.sectors[sector], strict=True)}
        for label in labels:
            name, _, value = label.partition("=")
            if name == "sz":
                if self.spin_z is None or label not in self.spin_z.labels() | self.spin_z.parities():
                    return None
            elif name not in self.mirrors or not (projector := _times_mirror(projector, self.mirrors[name], value)):
                return None
        return projector

    def _completions(self, projector: _Projector, labels: list[str]) -> Iterator[list[str]]:
        for name, mirror in self.mirrors.items():
            if _times_mirror(projector, mirror, "+"):
                for sign in _SIGNS:
                    yield from self._completions(_times_mirror(projector, mirror, sign), [*labels, f"{name}={sign}"])
                return
        yield labels


def _times_mirror(projector: _Projector, mirror: Operation, sign: str) -> _Projector:
    """The projector times (1 ± mirror)/2. Empty if the two do not commute, or the mirror is among its operations."""
    if mirror.key in projector:
        return {}
    product: _Projector = {}
    for key, (operation, weight) in projector.items():
        mirrored = mirror.then(operation)
        if not abs(projector.get(mirrored.then(mirror).key, (operation, np.inf))[1] - weight) < 1e-12:
            return {}
        product |= {key: (operation, weight / 2), mirrored.key: (mirrored, _SIGNS[sign] * weight / 2)}
    return product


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
        mirrors: dict[str, Operation] = {}
        for name, images in choices.items():
            for mirror in filter(None, (action(image.ravel()) for image in images if not np.array_equal(image, grid))):
                if mirror.then(mirror).key == Operation(np.sort(mirror.sources), abs(mirror.signs)).key:
                    mirrors[name] = mirror
                    break
        best = max(best, mirrors, key=len)
    return best
