"""What is worked out from finished states: the correlation outside their active space, and their local spins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

from nomagic.ansatz.properties import Properties
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.pipeline.session import Session
from nomagic.results.state import LOCAL_SPINS, Result
from nomagic.solver.run import Progress
from nomagic.spin_states.fragments import parse_fragments
from nomagic.wording import OUTER_METHODS

_OF_THE_OUTER = ("outer_method", "outer_corrections")
_OF_LOCAL_SPINS = ("fragments", *LOCAL_SPINS)


@dataclass(frozen=True)
class AnalysisOptions:
    """`nomagic.solve` describes each."""

    outer: str | None = None
    local_spins: bool = False
    fragments: Any = None

    def __post_init__(self) -> None:
        if self.outer is not None:
            if str(self.outer).lower() not in OUTER_METHODS:
                raise InputError(f"unknown --outer {self.outer!r}: choose {', '.join(OUTER_METHODS)}")
            object.__setattr__(self, "outer", self.outer.lower())
        if self.fragments is not None:
            object.__setattr__(self, "fragments", parse_fragments(self.fragments))
            object.__setattr__(self, "local_spins", True)

    def require_active_space(self, active: Any) -> None:
        if self.outer and active is None:
            raise InputError("--outer is the correlation outside an active space: give --active")


class Analysis:
    def __init__(self, system: Any, wanted: AnalysisOptions, session: Session[Any]) -> None:
        self._system, self.wanted, self._session = system, wanted, session
        self.local: Any = None
        if wanted.local_spins:
            from nomagic.spin_states.local import LocalSpins

            self.local = LocalSpins(system, wanted.fragments)

    def check(self, electrons: Callable[[], tuple[int, int]]) -> None:
        """Before the work, with the `electrons` of the state that has the longest CI vector."""
        if self.wanted.outer:
            self._outside.check(electrons())

    def of(self, result: Result, name: str = "") -> Result:
        """With what is wanted, and without what an earlier run wanted. A result that lacks nothing is returned."""
        known, found = result.properties, dict(result.properties)
        is_stale = "active_space" in known and ("frozen_core" in known) != self._system.whole.options.frozen_core
        if is_stale:
            found.pop("frozen_core", None)
            found |= self._system.core_properties()
        if is_stale or known.get("outer_method") != self.wanted.outer or None in known.get("outer_corrections", ()):
            found = {key: value for key, value in found.items() if key not in _OF_THE_OUTER}
            if self.wanted.outer:
                found |= {"outer_method": self.wanted.outer, "outer_corrections": self.corrections(result, name)}
        if known.get("fragments") != (self.local and self.local.fragments):
            found = {key: value for key, value in found.items() if key not in _OF_LOCAL_SPINS}
            if self.local:
                found |= self.local.properties(result)
        return result if found == known else replace(result, properties=cast(Properties, found))

    def corrections(self, result: Result, name: str = "") -> list[float | None]:
        """For each root. None once the job must end."""
        found: list[float | None] = []
        for root, energy in enumerate(result.energies):
            if reason := self._session.stopper.reason():
                message = f"the job ended before the correlation outside the space ({reason}): --resume adds it"
                warn(message)
            elif self._session.progress:
                stage = f"{self.wanted.outer}{f' ({name})' * bool(name)}"
                self._session.progress(Progress(stage, result.components, energy, self._session.seconds, True))
            found.append(None if reason else self._outside.correction(result, root))
        return found

    @cached_property
    def _outside(self) -> Any:
        from nomagic.chemistry.outer.methods import DynamicCorrelation  # other systems should not wait for PySCF

        assert self.wanted.outer
        return DynamicCorrelation(self._system, self.wanted.outer)
