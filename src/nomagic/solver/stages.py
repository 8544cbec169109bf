"""The stages of a run, for a system to put together: start, grow and relax, correct."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.driver import find_states
from nomagic.solver.estimate.correction import correct
from nomagic.solver.notes import Notes
from nomagic.solver.optimise.growth import PENALTY
from nomagic.solver.run import HistoryEntry, Monitor, Solution
from nomagic.solver.search.sector_selection import NO_WEIGHT, select_sector
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace
from nomagic.solver.symmetry import Symmetry

_MOST_PARTS = 6  # of a sector. If there are more, only those that hold most of the state race.
_DEVELOPED = 4  # components. With so many, a part that trails by a quarter of all that growth gained is hopeless.


@dataclass(frozen=True)
class Start:
    """The user's components or a checkpoint's. `notes` are those of the result that they come from."""

    components: Array
    history: tuple[HistoryEntry, ...] = ()
    notes: Notes = field(default_factory=Notes)


@dataclass(frozen=True)
class Attempt:
    """What is being optimised, and how far that has got."""

    ansatz: Assembly
    components: Array | None
    history: tuple[HistoryEntry, ...]
    notes: Notes
    #: Whether a single component is the best one known, so that no other need be sought.
    searched: bool = False


class Stages:
    """`share` spreads an ansatz over processes, and `improved` is offered each better solution of an attempt."""

    def __init__(
        self,
        settings: Settings,
        symmetry: Symmetry | None,
        monitor: Monitor,
        share: Callable[[Assembly], Assembly],
        improved: Callable[[Attempt, Callable[[], Solution]], None] | None,
    ) -> None:
        self.settings, self._symmetry, self._monitor = settings, symmetry, monitor
        self._share, self._improved = share, improved

    def start(
        self, ansatz: Assembly, given: Start | None, competing_starts: Sequence[Array] = (), sure: bool = False
    ) -> Attempt:
        """Settle the sector and the first components: the `given` ones, the best of the `rivals`, or the ansatz's.

        `sure` says that the lowest state is known to have the symmetry of the first rival.
        """
        ansatz, symmetry, settings = self._share(ansatz), self._symmetry, self.settings
        wanted = settings.sector or ""
        labels = symmetry.labels_for(wanted) if symmetry else {}
        sector, settled = "", True
        if given and symmetry:
            sector, finer = given.notes.sector or "", given.notes.finer_sector or ""
            settled = sector in labels and bool(given.notes.sector_settled)
            if settled and set(labels[sector].split(",")) <= {"", *finer.split(",")} and symmetry.knows(sector, finer):
                labels[sector] = finer
        sectors = {name: symmetry.project(ansatz, name, labels[name]) for name in labels} if symmetry else {"": ansatz}
        if sure and competing_starts and not wanted and len(sectors) > 1:
            sectors = dict([max(sectors.items(), key=lambda item: _weight(item[1], competing_starts[0]))])
        components, history = (given.components, given.history) if given else (None, ())
        # A start can have no weight under a projector, and only the race copes with that.
        known = given and settled and _weight(sectors[sector], given.components) > NO_WEIGHT
        searched = False
        if not known and (symmetry or len(competing_starts) > 1 or ansatz.kets_per_component > 1):
            starts = (
                [given.components]
                if given
                else competing_starts or [ansatz.start(np.random.default_rng(settings.seed))[:1]]
            )
            sector, solution = select_sector(ansatz, sectors, starts, settings, self._monitor)
            # The race follows one root, and would spoil a start for the others.
            if not (given and settings.roots > 1 and _weight(sectors[sector], given.components) > NO_WEIGHT):
                components, history = solution.components, solution.history
            settled = solution.stop_reason == "unfinished"
        elif not given and competing_starts:
            components, searched = competing_starts[0], ansatz.unsteered is None
        if not symmetry:
            return Attempt(sectors[sector], components, history, Notes(), searched)
        notes = Notes(symmetry.name or "none", sector, settled, labels[sector] or None)
        attempt = Attempt(sectors[sector], components, history, notes)
        return attempt if settings.roots > 1 or settings.method == "fixed" else self._refined(ansatz, symmetry, attempt)

    def _refined(self, ansatz: Assembly, symmetry: Symmetry, attempt: Attempt) -> Attempt:
        """The state races on in the parts of its sector. The lowest of them lies no higher than the whole."""
        sector = attempt.notes.sector or ""
        while attempt.notes.sector_settled and (choices := symmetry.finer(sector, attempt.notes.finer_sector or "")):
            assert attempt.components is not None
            start, parts = attempt.components, {finer: symmetry.project(ansatz, sector, finer) for finer in choices}
            if len(parts) > _MOST_PARTS:
                parts = dict(sorted(parts.items(), key=lambda item: -_weight(item[1], start))[: _MOST_PARTS // 2])
            if len(start) >= _DEVELOPED and len(attempt.history) > 1:
                reach = (attempt.history[0].energy - attempt.history[-1].energy) / 4
                levels = {finer: _level(part, start) for finer, part in parts.items()}
                parts = {
                    finer: part for finer, part in parts.items() if levels[finer] <= min(levels.values()) + abs(reach)
                }
            finer, solution = select_sector(attempt.ansatz, parts, [start], self.settings, self._monitor)
            notes = replace(attempt.notes, finer_sector=finer, sector_settled=solution.stop_reason == "unfinished")
            history = tuple(entry for entry in attempt.history if entry.components < solution.history[0].components)
            attempt = Attempt(parts[finer], solution.components, history + solution.history, notes)
        return attempt

    def with_ansatz(self, attempt: Attempt, ansatz: Assembly) -> Attempt:
        """The attempt with another ansatz of the same components, in the same sector."""
        ansatz = self._share(ansatz)
        return replace(attempt, ansatz=self._symmetry.project_as(ansatz, attempt.notes) if self._symmetry else ansatz)

    def optimize(self, attempt: Attempt, **changes: Any) -> Solution:
        """Grow and relax, with any `changes` to the settings."""
        improved = self._improved
        monitor = replace(self._monitor, improved=improved and (lambda solution: improved(attempt, solution)))
        settings = replace(self.settings, **changes)
        return find_states(attempt.ansatz, settings, monitor, attempt.components, attempt.history, attempt.searched)

    def must_stop(self) -> bool:
        return bool(self._monitor.stop_reason and self._monitor.stop_reason())

    def correct(self, attempt: Attempt, solution: Solution, mixing: Sequence[float]) -> Solution:
        return correct(attempt.ansatz, self.settings, self._monitor, solution, mixing)


def _level(ansatz: Assembly, components: Array) -> float:
    elements = ansatz.among(components)
    return float(Subspace.of(components, elements, PENALTY * ansatz.energy_scale, 1).value)


def _weight(ansatz: Assembly, components: Array) -> float:
    """The largest norm that the projector leaves to one of the first components."""
    if ansatz.kets_per_component == 1:
        return 1.0
    components = ansatz.normalize(components[:8])
    return float(ansatz.among(components).overlap.diagonal().real.max())
