"""The stages of a run, for a system to put together: start, grow and relax, correct."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError
from nomagic.keywords import pick
from nomagic.solver import effort
from nomagic.solver.assembly import Assembly
from nomagic.solver.budget import Budget, Plan
from nomagic.solver.distributed import distributed
from nomagic.solver.estimate.correction import correct
from nomagic.solver.optimise.evolution import evolve, propagate
from nomagic.solver.optimise.growth import Growth, prune
from nomagic.solver.optimise.relaxation import converge
from nomagic.solver.run import HistoryEntry, Monitor, Notes, Run, Solution, Stopped, StopReason
from nomagic.solver.search.sector_selection import LEAST_NORM, select_sector
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace
from nomagic.solver.symmetry import Symmetry

_MOST_PARTS = 6  # of a sector. If there are more, only those that hold most of the state compete.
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
    """Any MPI ranks share the ansatz. `improved` is offered each better solution of an attempt."""

    def __init__(
        self,
        settings: Settings,
        symmetry: Symmetry | None,
        monitor: Monitor,
        improved: Callable[[Attempt, Callable[[], Solution]], None] | None = None,
        plan: Plan | None = None,
    ) -> None:
        self.settings, self._symmetry, self._monitor, self._improved = settings, symmetry, monitor, improved
        self._plan = plan

    def start(
        self, ansatz: Assembly, given: Start | None, competing_starts: Sequence[Array] = (), sure: bool = False
    ) -> Attempt:
        """Settle the sector and the first components: those `given`, the best competing start, or the ansatz's.

        `sure` says that the lowest state is known to have the symmetry of the first competing start.
        """
        ansatz, symmetry, settings = distributed(ansatz), self._symmetry, self.settings
        labels = symmetry.labels_for(settings.sector or "") if symmetry else {}
        sector, settled = "", True
        if given and symmetry:
            sector, finer = given.notes.sector or "", given.notes.finer_sector or ""
            settled = sector in labels and bool(given.notes.sector_settled)
            if settled and set(labels[sector].split(",")) <= {"", *finer.split(",")} and symmetry.knows(sector, finer):
                labels[sector] = finer
        sectors = {name: symmetry.project(ansatz, name, labels[name]) for name in labels} if symmetry else {"": ansatz}
        if sure and competing_starts and not settings.sector and len(sectors) > 1:
            sectors = dict([max(sectors.items(), key=lambda item: _weight(item[1], competing_starts[0]))])
        components, history = (given.components, given.history) if given else (None, ())
        # A start can have no weight under a projector, and only `select_sector` copes with that.
        known = given and settled and _weight(sectors[sector], given.components) > LEAST_NORM
        searched = False
        if not known and (symmetry or len(competing_starts) > 1 or ansatz.kets_per_component > 1):
            starts = [given.components] if given else competing_starts
            starts = starts or [ansatz.start(np.random.default_rng(settings.seed))[:1]]
            sector, solution = select_sector(ansatz, sectors, starts, settings, self._monitor)
            # The selection follows one root, and would spoil a start for the others.
            if not (given and settings.roots > 1 and _weight(sectors[sector], given.components) > LEAST_NORM):
                components, history = solution.components, solution.history
            settled = solution.stop_reason == StopReason.UNFINISHED
        elif not given and competing_starts:
            components, searched = competing_starts[0], ansatz.unsteered is None
        if not symmetry:
            return Attempt(sectors[sector], components, history, Notes(), searched)
        notes = Notes(symmetry.name or "none", sector, settled, labels[sector] or None)
        attempt = Attempt(sectors[sector], components, history, notes)
        return attempt if settings.roots > 1 or settings.method == "fixed" else self._refine(ansatz, symmetry, attempt)

    def _refine(self, ansatz: Assembly, symmetry: Symmetry, attempt: Attempt) -> Attempt:
        """Select among the parts of the state's sector. The lowest of them lies no higher than the whole."""
        sector = attempt.notes.sector or ""
        while attempt.notes.sector_settled and (choices := symmetry.finer(sector, attempt.notes.finer_sector or "")):
            assert attempt.components is not None
            start, parts = attempt.components, {finer: symmetry.project(ansatz, sector, finer) for finer in choices}
            if len(parts) > _MOST_PARTS:
                parts = dict(sorted(parts.items(), key=lambda item: -_weight(item[1], start))[: _MOST_PARTS // 2])
            if len(start) >= _DEVELOPED and len(attempt.history) > 1:
                reach = (attempt.history[0].energy - attempt.history[-1].energy) / 4
                levels = {finer: Subspace.build(part, start, part.penalty).value for finer, part in parts.items()}
                ceiling = min(levels.values()) + abs(reach)
                parts = {finer: part for finer, part in parts.items() if levels[finer] <= ceiling}
            finer, solution = select_sector(attempt.ansatz, parts, [start], self.settings, self._monitor)
            settled = solution.stop_reason == StopReason.UNFINISHED
            notes = replace(attempt.notes, finer_sector=finer, sector_settled=settled)
            history = tuple(entry for entry in attempt.history if entry.components < solution.history[0].components)
            attempt = Attempt(parts[finer], solution.components, history + solution.history, notes)
        return attempt

    def with_ansatz(self, attempt: Attempt, ansatz: Assembly) -> Attempt:
        """The attempt with another ansatz of the same components, in the same sector."""
        ansatz = distributed(ansatz)
        return replace(attempt, ansatz=self._symmetry.project_as(ansatz, attempt.notes) if self._symmetry else ansatz)

    def optimize(self, attempt: Attempt, **changes: object) -> Solution:
        """Grow and relax, with any `changes` to the settings."""
        improved = self._improved
        monitor = replace(self._monitor, improved=improved and (lambda solution: improved(attempt, solution)))
        settings = pick(Settings, vars(self.settings), **changes)
        start = attempt.components, attempt.history, attempt.searched
        return find_states(attempt.ansatz, settings, monitor, *start, self._plan)

    def must_stop(self) -> bool:
        return bool(self._monitor.stop_reason and self._monitor.stop_reason())

    def correct(self, attempt: Attempt, solution: Solution, mixing: Sequence[float]) -> Solution:
        return correct(attempt.ansatz, self.settings, self._monitor, solution, mixing)


def _weight(ansatz: Assembly, components: Array) -> float:
    """The largest norm that the projector leaves to one of the first components."""
    if ansatz.kets_per_component == 1:
        return 1.0
    components = ansatz.normalize(components[:8])
    return float(ansatz.among(components).overlap.diagonal().real.max())


def find_states(
    ansatz: Assembly,
    settings: Settings,
    monitor: Monitor | None = None,
    start: Array | None = None,
    history: tuple[HistoryEntry, ...] = (),
    searched: bool = False,
    plan: Plan | None = None,
) -> Solution:
    """Minimise the mean energy of the lowest roots Σ_n c[n, k] |Φ_n> over the components Φ_n and coefficients c.

    `start` is (N, P), by default the ansatz's. If `searched`, it comes from a search for the best single component.
    """
    run = Run(ansatz, settings, monitor or Monitor(), history)
    run.budget = Budget(ansatz, settings, monitor.seconds_left if monitor else None, plan)
    try:
        components = ansatz.start(run.rng)[: settings.components] if start is None else ansatz.normalize(start)
        first = run.spanned_by(components, ansatz.penalty)
        run.record(replace(first, penalty=run.least_penalty(first.energies[0])), milestone=True)
        state, reason = _optimize(run, prune(run, first, settings.components), searched)
        if len(first) <= settings.components and _is_better(run, first, state):
            state = first
    except Stopped as stop:
        return run.solution(run.best, stop.reason)
    return run.solution(state, StopReason.TIME_LIMIT if run.budget.ran_out else reason)


def compress(ansatz: Assembly, components: Array, coefficients: Array, settings: Settings) -> Array:
    """At most `settings.components` components that fit the given state, by orthogonal matching pursuit."""
    run = Run(ansatz, settings, Monitor(), ())
    return propagate(run, components, coefficients, energy=0.0, time_step=0.0)[0].components


def _is_better(run: Run, start: Subspace, state: Subspace) -> bool:
    """The penalty on the coefficients can cost a converged start more than further relaxation gains.

    A start that the ansatz steers away from, such as one of the wrong spin, does not count, however low it lies.
    """
    if not np.isfinite(start.value):
        return False
    before, after = (float(run.final_states(candidate)[0].mean()) for candidate in (start, state))
    steering = (start.energies.mean() - before) - (state.energies.mean() - after)
    return before < after and steering < 1e-2 * run.ansatz.energy_scale


def _optimize(run: Run, state: Subspace, searched: bool) -> tuple[Subspace, StopReason]:
    settings, scale = run.settings, run.ansatz.energy_scale
    if settings.method == "fixed":
        if not np.isfinite(state.value):
            raise InputError(f"{settings.roots} roots were asked for, but the start spans only {len(state.energies)}")
        return state, StopReason.CONVERGED
    if settings.method == "evolve":
        state, converged = evolve(run, state)
        complete, penalty, tolerance = False, 1e-10 * scale, 1e-8 * scale
    else:
        growth = Growth(run)
        state = growth.complete_run(state, searched)
        converged = complete = growth.exhausted
        # Smaller coefficients cost little energy, and let far more of a correction be done in single precision.
        penalty = state.penalty / (1 if settings.extrapolate and run.ansatz.single_precision else 10)
        tolerance = effort.tolerance(settings, run.ansatz, state.components.shape, growth.marginal_gain)
    if not np.isfinite(state.value):
        count = len(state.energies)
        raise InputError(f"{settings.roots} roots were asked for, but the space holds only {count} states")
    if not settings.relax:
        return state, StopReason.CONVERGED if converged else StopReason.NOT_RELAXED
    if settings.gradient:  # forces are first order in what is left of the relaxation
        penalty, tolerance = min(penalty, 1e-9 * scale), min(tolerance, 2e-8 * scale)
    run.stage = "relax"
    least = run.least_penalty(state.value)
    state = replace(state, penalty=max(penalty, least))
    state, converged = converge(run, state, settings.tolerance or max(tolerance, 100 * least))
    run.record(state, milestone=True)
    reason = StopReason.NOTHING_LEFT if complete else StopReason.CONVERGED
    return state, reason if converged else StopReason.ITERATION_LIMIT
