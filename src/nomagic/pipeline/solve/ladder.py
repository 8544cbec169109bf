"""A ladder: the lowest state of each total spin.

Gaps between spins are far smaller than the error of each energy, so the errors must be alike. Every spin is therefore
projected from the same number of determinants with the same, least S_z. Each is solved on its own, and then again from
its neighbours' determinants, so that none is left in a worse minimum than the others. With a target, the states that
limit a gap then grow.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Self, Unpack

from nomagic.ansatz.determinants.spin.policy import require_possible
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.errors import InputError, collect_warnings, warn
from nomagic.keywords import pick
from nomagic.options import LadderOptions
from nomagic.pipeline.casscf.average import StateAverage
from nomagic.pipeline.job import Space, Task, needs_target
from nomagic.pipeline.resume import Saved, is_finished, is_relaxed
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.ground_state import Calculation, Effort
from nomagic.results.state import Result
from nomagic.solver.estimate.extrapolation import Extrapolation
from nomagic.solver.estimate.gaps import Estimate, estimate, growth_factors, next_size
from nomagic.solver.run import CUT_SHORT
from nomagic.solver.settings import MOST_COMPONENTS, Settings, require_integer
from nomagic.spin_states.result import LadderResult
from nomagic.wording import plain

_SET_BY_THE_LADDER = {"multiplicity": None, "roots": 1, "gradient": False, "sector": None}
_USUAL_COMPONENTS = 16
_LEAST_UNSHARED = 0.5  # of a state's uncertainty. Spins are coupled in unlike ways, so less cancels than in a spectrum.


@dataclass(frozen=True, eq=False)
class LadderTask(Task[LadderResult]):
    """What `nomagic.ladder` asks for."""

    max_multiplicity: int | None = None
    result_type = LadderResult
    covers_all_spins = True

    @classmethod
    def from_options(cls, components: int | None, max_multiplicity: int | None, options: LadderOptions) -> Self:
        if max_multiplicity is not None:
            require_integer("the largest multiplicity", max_multiplicity, 1)
        for name, default in _SET_BY_THE_LADDER.items():
            if options.get(name, default) != default:
                raise InputError(f"a ladder finds the lowest state of each spin, so it does not take {name}")
        if not options.get("project_spin", True) or options.get("method") == "fixed":
            raise InputError("a ladder always projects on the spin, and always optimises")
        usual = _USUAL_COMPONENTS if options.get("target_error") is None else MOST_COMPONENTS
        settings = pick(Settings, options, components=usual if components is None else components, project_spin=True)
        return cls(settings, options.get("start"), needs_target(components, options), max_multiplicity)

    def spins(self, space: Space[LadderResult], averaged: Sequence[int | None] | None) -> range:
        """As multiplicities. By default they are those that the orbitals are optimised for, if any."""
        if not isinstance(system := space.system, Electrons):
            raise InputError("a ladder of spin states is only for electrons")
        system.check(self.settings)
        if averaged is None and space.saved.orbitals:
            averaged = space.saved.orbitals.origin.multiplicities
        count, highest = sum(system.integrals.electrons), self.max_multiplicity or (averaged[-1] if averaged else None)
        if highest is not None:
            require_possible(highest, system.integrals.size, count)
        return range(count % 2 + 1, (highest or system.with_least_sz().magnetic_multiplicity()) + 1, 2)

    def average(
        self, space: Space[LadderResult], session: Session, multiplicities: Sequence[int | None] | None
    ) -> StateAverage:
        states = [replace(self.settings, multiplicity=spin) for spin in self.spins(space, multiplicities)]
        return StateAverage.for_states(states, target=self.settings.target_error)

    def averaged_states(self, average: StateAverage, result: LadderResult) -> Sequence[Result]:
        return result.states if len(result.states) == len(average.settings) else ()

    def solve(self, space: Space[LadderResult], session: Session) -> LadderResult:
        return _Ladder(self, space, session, space.average.multiplicities if space.average else None).run()


class _Ladder:
    def __init__(
        self, task: LadderTask, space: Space[LadderResult], session: Session, averaged: Sequence[int | None] | None
    ) -> None:
        """`averaged` are the multiplicities that the orbitals are optimised for, which the ladder has by default."""
        system, settings, self._saved = space.system, task.settings, space.saved
        self.multiplicities = task.spins(space, averaged)
        assert isinstance(system, Electrons)
        self._may_project = settings.project is None
        if settings.project is None:  # a resumed ladder does as it did
            saved = self._saved.result
            settings = replace(settings, project=saved.states[0].settings["project"] if saved else settings.may_project)
        self._system, self._session = system.with_least_sz(), session
        self._target, self._most = settings.target_error, settings.components
        self._settings = replace(settings, components=settings.first_size, target_error=None)
        if self._target is not None and settings.rounds is None:
            self._settings = replace(self._settings, rounds=0)
        self._states: dict[int, Result] = {}
        self._start, self._is_repeat = task.start, space.is_repeat
        self._starts = dict(zip(self.multiplicities, space.starts, strict=False))

    def run(self) -> LadderResult:
        if (saved := self._saved.result) is not None:
            self._resume(saved)
        is_balanced = saved is not None and saved.converged and not self._unfinished()
        if saved is not None and is_balanced and self._is_finished(saved):
            return saved
        result = self._estimate_gaps() if is_balanced or self._balance() else self._result(balanced=False)
        if self._target is not None and not result.target_met:
            limit = self._session.stopper.reason() or "the states can grow no further"
            warn(f"the gaps are not as certain as the target of {plain(self._target)} ({limit})")
        return result

    def _estimate_gaps(self) -> LadderResult:
        series = [self._extrapolate(spin) for spin in self.multiplicities if not self._session.stopper.signal]
        if self._needs_sectors():
            self._settings, self._states = replace(self._settings, project=True), {}
            return self._estimate_gaps() if self._balance() else self._result(balanced=False)
        estimates = self._estimates(series)
        while self._target is not None and estimates and self._grow(estimates, self._target):
            estimates = self._estimates([self._states[spin].extrapolation for spin in self.multiplicities])
        return self._result(not self._session.stopper.signal, estimates)

    def _is_finished(self, saved: LadderResult) -> bool:
        is_whole = all(is_finished(state, self._settings_for(state)) for state in saved.states)
        if self._target is None:
            return is_whole
        return is_whole and saved.target_error == self._target and bool(saved.target_met)

    def _needs_sectors(self) -> bool:
        """Whether states of other symmetries lie so close that only projection can tell which is lowest."""
        ties = (tie for state in self._states.values() for tie in state.properties.get("near_ties", []))
        is_free = self._may_project and not self._settings.project and not self._session.stopper.reason()
        return is_free and any(tie["sector"] for tie in ties)

    def _extrapolate(self, spin: int) -> Extrapolation | None:
        """Even variational gaps need estimates, for their uncertainties and to tell whether a lower state exists."""
        is_asked, search = self._settings.extrapolate, self._settings.search is not False
        with nullcontext() if is_asked else collect_warnings():
            state = self._calculation(spin, self._states[spin], extrapolate=True, search=search).run()
        if is_asked or state.stop_reason not in CUT_SHORT:
            self._states[spin] = state if is_asked else state.with_extrapolations(())
        return state.extrapolation

    def _estimates(self, all_series: Sequence[Extrapolation | None]) -> tuple[Estimate, ...]:
        """Empty if the time ran out before the last."""
        estimates, ansatz = [], self._system.ansatz()
        for series in all_series:
            if series is None or len(all_series) < len(self.multiplicities):
                return ()
            if series.energy is not None and series.error is not None:
                estimates.append(Estimate.of(series.points[-1].energy, series.energy, series.error, _LEAST_UNSHARED))
            else:
                estimates.append(estimate(series.points, series.corrections or [None] * len(series.points), ansatz))
        return tuple(estimates)

    def _grow(self, estimates: Sequence[Estimate], target: float) -> bool:
        """Enlarge the states that limit a gap. False if none did, or could."""
        has_grown = False
        for spin, factor in zip(self.multiplicities, growth_factors(estimates, target), strict=True):
            state = self._states[spin]
            size = min(next_size(state.components, factor), self._most)
            is_complete = state.components < state.settings["components"] and state.converged
            if factor > 1 and size > state.components and not is_complete and not self._session.stopper.reason():
                self._session.offer(lambda: self._result(True, estimates), now=True)
                with collect_warnings():  # the ladder judges the gaps
                    larger = self._calculation(spin, state, size).run()
                if larger.stop_reason not in CUT_SHORT:  # else it has no estimate
                    self._states[spin], has_grown = larger, True
        return has_grown

    def _known(self, multiplicity: int) -> Result | None:
        return self._states.get(multiplicity) or self._starts.get(multiplicity)

    def _settings_for(self, state: Result | None) -> Settings:
        """With a target, a state keeps the size that it has grown to."""
        if self._target is None or state is None:
            return self._settings
        return replace(self._settings, components=max(state.settings["components"], self._settings.components))

    def _balance(self) -> bool:
        """Solve each spin, and then relax it from its neighbours' determinants. False if that was cut short."""
        upward = [(spin, spin - 2) for spin in self.multiplicities[1:] if not self._is_repeat]
        downward = [pair[::-1] for pair in upward[::-1]]
        if not all(self._solve(spin, self._known(spin) or self._start, self._is_repeat) for spin in self._unfinished()):
            return False
        borrowed = ((spin, replace(self._states[neighbour], properties={})) for spin, neighbour in upward + downward)
        return all(self._solve(spin, start, only_relax=True) for spin, start in borrowed)

    def _resume(self, saved: LadderResult) -> None:
        if saved.multiplicities[-1] > self.multiplicities[-1]:
            raise self._saved.refusal(f"it goes up to multiplicity {saved.multiplicities[-1]}")
        size = self._most if self._target is not None else self._settings.components
        for multiplicity, state in zip(saved.multiplicities, saved.states, strict=True):
            self._calculation(multiplicity, state, size).require_resumable(state)
            self._states[multiplicity] = state

    def _unfinished(self) -> list[int]:
        return [
            spin
            for spin in self.multiplicities
            if spin not in self._states or not is_relaxed(self._states[spin], self._settings_for(self._states[spin]))
        ]

    def _solve(self, multiplicity: int, start: object, only_relax: bool) -> bool:
        """What is only relaxed is kept only if it is the lowest of its spin so far. False if the time ran out."""
        effort: Effort = {"pt2": False, "extrapolate": False, "search": False}
        state = self._calculation(multiplicity, **effort | ({"rounds": 0} if only_relax else {})).run(start)
        if (known := self._states.get(multiplicity)) is None:
            self._states[multiplicity] = state
        elif not only_relax or state.energy < known.energy:
            history = tuple(entry for entry in known.history if entry.components < state.history[0].components)
            self._states[multiplicity] = replace(
                state,
                history=history + state.history,
                properties=known.notes.keep_start().to_dict() | state.properties,
                seconds=known.seconds + state.seconds,
            )
        self._session.offer(lambda: self._result(balanced=False), now=True)
        return state.stop_reason not in CUT_SHORT

    def _calculation(
        self, multiplicity: int, saved: Result | None = None, size: int | None = None, **effort: Unpack[Effort]
    ) -> Calculation:
        settings = self._settings_for(self._known(multiplicity))
        settings = replace(settings, multiplicity=multiplicity, components=size or settings.components)
        session = self._session.part(f"2S+1 = {multiplicity}", saved.seconds if saved else 0.0)
        resumed = Saved(self._saved.path, result=saved)
        return Calculation(self._system, settings, session, resumed, self._may_project, **effort)

    def _result(self, balanced: bool, estimates: Sequence[Estimate] = ()) -> LadderResult:
        states = tuple(self._states[spin] for spin in sorted(self._states))
        return LadderResult(
            states, self.multiplicities[-1], balanced, self._session.seconds, tuple(estimates), self._target
        )
