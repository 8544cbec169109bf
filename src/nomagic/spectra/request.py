"""Which states are asked for, and how well."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from nomagic.errors import InputError
from nomagic.solver.settings import require_integer, require_positive
from nomagic.wording import ELECTRONVOLTS

_USUAL_EV, _USUAL_OF_THE_SCALE = 0.02, 2e-3
_FIRST_SIZE, _MOST_COMPONENTS = 8, 256
Numbers = int | str | Iterable[int]


@dataclass(frozen=True)
class Request:
    """`nomagic.spectrum` describes each."""

    states: tuple[int, ...]
    multiplicities: tuple[int, ...] | None
    gap_error: float | None
    components: int | None
    sector: str | None

    @classmethod
    def of(
        cls,
        states: Numbers,
        multiplicities: Numbers | None,
        gap_error: float | None,
        components: int | None,
        sector: str | None,
    ) -> "Request":
        counts = _numbers("--states", "the number of states", states)
        spins = None if multiplicities is None else _numbers("--multiplicities", "a multiplicity", multiplicities)
        if spins and len(set(spins)) < len(spins):
            raise InputError(f"--multiplicities names one twice: {','.join(map(str, spins))}")
        if len(counts) not in (1, len(spins or ())):
            raise InputError(f"--states gives {len(counts)} counts: give as many --multiplicities, or one count")
        require_positive("gap_error", gap_error, optional=True)
        require_integer("the number of components", components, 1, optional=True)
        counts = counts * len(spins) if spins and len(counts) == 1 else counts
        return cls(counts, spins, gap_error and float(gap_error), components and int(components), sector)

    @property
    def is_fixed(self) -> bool:
        """Whether every state is to have the same, given size."""
        return self.components is not None and self.gap_error is None

    @property
    def most(self) -> int:
        return self.components or _MOST_COMPONENTS

    @property
    def least(self) -> int:
        return self.most if self.is_fixed else min(_FIRST_SIZE, self.most)

    def target(self, unit: str, energy_scale: float) -> float:
        """The uncertainty that a gap may have, in the Hamiltonian's unit. For a molecule, `gap_error` is in eV."""
        if unit == "hartree":
            return (self.gap_error or _USUAL_EV) / ELECTRONVOLTS
        return self.gap_error or _USUAL_OF_THE_SCALE * energy_scale


def _numbers(option: str, name: str, given: Numbers) -> tuple[int, ...]:
    if isinstance(given, str):
        if not re.fullmatch(r"\s*[0-9]{1,6}(\s*,\s*[0-9]{1,6})*\s*", given):
            raise InputError(f"{option} must be a whole number, or several with commas between them, not {given!r}")
        given = map(int, given.split(","))
    numbers = list(given) if isinstance(given, Iterable) and not isinstance(given, Integral) else [given]
    for number in numbers or [given]:
        require_integer(name, number, 1)
    return tuple(map(int, numbers))
