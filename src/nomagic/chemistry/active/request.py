"""Which active space is asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from nomagic.errors import InputError
from nomagic.solver.settings import require_integer

MOMENTA = "spdf"
_FORMS = 'shells such as "Fe 3d, O 2p", electrons and orbitals such as 8,8, or auto'
_GROUP = re.compile(r"(?:([0-9]+)\s+)?([a-z]{1,2})((?:\s+[1-7](?:s|p[xyz]?|d|f))+)", re.IGNORECASE)


class Shell(NamedTuple):
    """An atomic shell such as Fe 3d: `number` is n, and `momentum` is l."""

    element: str
    number: int
    momentum: int
    #: Of a p shell, if only one of its functions is meant.
    axis: str = ""
    #: From 0, if only one atom is meant.
    atom: int | None = None

    def __str__(self) -> str:
        where = "" if self.atom is None else f"{self.atom} "
        return f"{where}{self.element} {self.number}{MOMENTA[self.momentum]}{self.axis}"


class Counts(NamedTuple):
    electrons: int
    orbitals: int

    def __str__(self) -> str:
        return f"{self.electrons},{self.orbitals}"


@dataclass(frozen=True)
class SpaceRequest:
    """`nomagic.solve` describes each. `active` is rewritten in its usual spelling."""

    active: Any = None
    max_orbitals: int | None = None
    optimize_orbitals: bool = False

    def __post_init__(self) -> None:
        if self.active is None:
            if self.optimize_orbitals or self.max_orbitals is not None:
                flag = "--optimize-orbitals" if self.optimize_orbitals else "--max-orbitals"
                raise InputError(f"{flag} needs an active space: give --active")
            return
        if self.max_orbitals is not None:
            require_integer("--max-orbitals", self.max_orbitals, 1)
            object.__setattr__(self, "max_orbitals", int(self.max_orbitals))
        choice = self.choice
        spelled = ", ".join(map(str, choice)) if isinstance(choice, list) else str(choice or "auto")
        object.__setattr__(self, "active", spelled)
        object.__setattr__(self, "optimize_orbitals", bool(self.optimize_orbitals))

    @property
    def choice(self) -> list[Shell] | Counts | None:
        """None for auto."""
        text = _as_text(self.active).strip()
        if text.lower() == "auto":
            return None
        if numbers := re.fullmatch(r"\(?\s*([0-9]{1,5})e?\s*,\s*([0-9]{1,5})o?\s*\)?", text):
            return _checked_counts(int(numbers[1]), int(numbers[2]))
        return list(dict.fromkeys(shell for group in re.split("[,;]", text) for shell in _parse_shells(group)))

    def __str__(self) -> str:
        has_limit = self.active == "auto" and bool(self.max_orbitals)
        return self.active + f", up to {self.max_orbitals} orbitals" * has_limit


def _as_text(active: object) -> str:
    if isinstance(active, str):
        return active
    if isinstance(active, Sequence) and all(isinstance(part, str | Integral) for part in active):
        return ", ".join(map(str, active))
    raise InputError(f"--active takes {_FORMS}, not {active!r}")


def _checked_counts(electrons: int, orbitals: int) -> Counts:
    if not 0 < electrons <= 2 * orbitals:
        raise InputError(
            f"--active {electrons},{orbitals} means {electrons} electrons in {orbitals} orbitals: there must be at "
            "least one electron, and at most two for each orbital"
        )
    return Counts(electrons, orbitals)


def _parse_shells(group: str) -> list[Shell]:
    if not (match := _GROUP.fullmatch(group := group.strip())):
        raise InputError(f"cannot understand {group!r} in --active, which takes {_FORMS}")
    atom = None if match[1] is None else int(match[1])
    shells = [
        Shell(match[2].capitalize(), int(name[0]), MOMENTA.index(name[1]), name[2:], atom)
        for name in match[3].lower().split()
    ]
    for shell in shells:
        if shell.momentum >= shell.number:
            raise InputError(f"--active names {shell}, and no atom has such a shell")
    return shells
