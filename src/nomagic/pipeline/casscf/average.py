"""The states that a molecule's orbitals are optimised for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nomagic.solver.settings import Settings
from nomagic.wording import counted

_FIRST_SIZE, _FOR_EACH_ROOT = 16, 8


class StateAverage(NamedTuple):
    """A state average, in which every root of each of the `settings` has the same weight."""

    settings: Sequence[Settings]
    #: In words.
    purpose: str
    #: Whether the orbitals keep the whole point group, even if the states together do not.
    is_symmetric: bool
    #: The uncertainty that the job's states are to reach, if any.
    target: float | None
    #: Whether the states are exact CI vectors, and not sums of determinants.
    is_exact: bool = False

    @classmethod
    def for_states(
        cls, states: Sequence[Settings], is_symmetric: bool = False, target: float | None = None
    ) -> "StateAverage":
        """For small states of the same kind as these."""
        parts = [
            counted(state.roots, "state")
            + f" of multiplicity {state.multiplicity}" * bool(state.multiplicity)
            + f" in {state.sector}" * bool(state.sector)
            for state in states
        ]
        if len(states) > 1 and all(state.roots == 1 and not state.sector for state in states):
            parts = [f"the multiplicities {', '.join(str(state.multiplicity) for state in states)}"]
        return cls(list(map(small_state_settings, states)), " and ".join(parts), is_symmetric, target)

    @property
    def multiplicities(self) -> list[int | None]:
        return [state.multiplicity for state in self.settings]


def small_state_settings(settings: Settings) -> Settings:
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
