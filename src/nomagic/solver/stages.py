"""The stages of a run, for a system to put together: start, grow and relax, correct."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.correction import correct
from nomagic.solver.driver import find_states
from nomagic.solver.protocol import Ansatz
from nomagic.solver.race import NO_WEIGHT, race
from nomagic.solver.run import HistoryEntry, Monitor, Solution
from nomagic.solver.settings import Settings
from nomagic.solver.symmetry import Symmetry

CUT_SHORT = ("time limit", "interrupted", "terminated")


@dataclass(frozen=True)
class Start:
    """The user's components or a checkpoint's. `notes` are the JSON values of the result that they come from."""

    components: Array
    history: tuple[HistoryEntry, ...] = ()
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Attempt:
    """What is being optimised, and how far that has got. `notes` are JSON values for the result."""

    ansatz: Ansatz
    components: Array | None
    history: tuple[HistoryEntry, ...]
    notes: dict[str, Any]


class Stages:
    """`share` spreads an ansatz over processes, and `improved` is offered each better solution of an attempt."""

    def __init__(
        self,
        settings: Settings,
        symmetry: Symmetry | None,
        monitor: Monitor,
        share: Callable[[Ansatz], Ansatz],
        improved: Callable[[Attempt, Callable[[], Solution]], None] | None,
    ) -> None:
        self.settings, self._symmetry, self._monitor = settings, symmetry, monitor
        self._share, self._improved = share, improved

    def start(self, ansatz: Ansatz, given: Start | None, rivals: Sequence[Array] = ()) -> Attempt:
        """Settle the sector and the first components: the `given` ones, the best of the `rivals`, or the ansatz's."""
        ansatz, symmetry, settings = self._share(ansatz), self._symmetry, self.settings
        names = symmetry.matching(settings.sector or "") if symmetry else [""]
        sectors = {name: symmetry.project(ansatz, name) if symmetry else ansatz for name in names}
        components, history = (given.components, given.history) if given else (None, ())
        sector, settled = "", True
        if given and symmetry:
            sector = given.notes.get("sector", "")
            settled = sector in sectors and bool(given.notes.get("sector_settled"))
        # A start can have no weight under a projector, and only the race copes with that.
        known = given and settled and _has_weight(sectors[sector], given.components)
        if not known and (symmetry or len(rivals) > 1 or ansatz.kets_per_component > 1):
            starts = [given.components] if given else rivals or [ansatz.start(np.random.default_rng(settings.seed))[:1]]
            sector, solution = race(ansatz, sectors, starts, settings, self._monitor)
            # The race follows one root, and would spoil a start for the others.
            if not (given and settings.roots > 1 and _has_weight(sectors[sector], given.components)):
                components, history = solution.components, solution.history
            settled = solution.stop_reason == "unfinished"
        notes = {"symmetry": symmetry.name or "none", "sector": sector, "sector_settled": settled} if symmetry else {}
        return Attempt(sectors[sector], components, history, notes)

    def with_ansatz(self, attempt: Attempt, ansatz: Ansatz) -> Attempt:
        """The attempt with another ansatz of the same components, in the same sector."""
        ansatz = self._share(ansatz)
        return replace(
            attempt, ansatz=self._symmetry.project(ansatz, attempt.notes["sector"]) if self._symmetry else ansatz
        )

    def optimize(self, attempt: Attempt, **changes: Any) -> Solution:
        """Grow and relax, with any `changes` to the settings."""
        improved = self._improved
        monitor = replace(self._monitor, improved=improved and (lambda solution: improved(attempt, solution)))
        settings = replace(self.settings, **changes)
        return find_states(attempt.ansatz, settings, monitor, attempt.components, attempt.history)

    def correct(self, attempt: Attempt, solution: Solution, mixing: Sequence[float]) -> Solution:
        return correct(attempt.ansatz, self.settings, self._monitor, solution, mixing)


def _has_weight(ansatz: Ansatz, components: Array) -> bool:
    if ansatz.kets_per_component == 1:
        return True
    components = ansatz.normalize(components[:8])
    return bool(ansatz.bras(components).elements(components).overlap.diagonal().real.max() > NO_WEIGHT)
