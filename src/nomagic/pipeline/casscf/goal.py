"""The states that a molecule's orbitals are optimised for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nomagic.solver.settings import Settings
from nomagic.wording import counted

_FIRST_SIZE, _FOR_EACH_ROOT = 16, 8


class Goal(NamedTuple):
    """Every root of each of the `settings` counts alike."""

    settings: Sequence[Settings]
    #: In words.
    purpose: str
    #: Whether the orbitals keep the whole point group, even if the states together do not.
    is_symmetric: bool
    #: The uncertainty that the job's own states are to reach, if any.
    target: float | None

    @classmethod
    def of(cls, settings: Sequence[Settings], is_symmetric: bool = False, target: float | None = None) -> "Goal":
        parts = [
            counted(own.roots, "state")
            + f" of multiplicity {own.multiplicity}" * bool(own.multiplicity)
            + f" in {own.sector}" * bool(own.sector)
            for own in settings
        ]
        if len(settings) > 1 and all(own.roots == 1 and not own.sector for own in settings):
            parts = [f"the multiplicities {', '.join(str(own.multiplicity) for own in settings)}"]
        return cls(settings, " and ".join(parts), is_symmetric, target)


def for_orbitals(settings: Settings) -> Settings:
    """A small state of the same kind, with no estimates."""
    return replace(
        settings,
        components=min(settings.components, max(_FIRST_SIZE, _FOR_EACH_ROOT * settings.roots)),
        method="grow",
        project=settings.may_project,
        rounds=0,
        relax=True,
        extrapolate=False,
        pt2=False,
        target_error=None,
    )
