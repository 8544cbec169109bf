"""Running a ladder.

Gaps between spins are far smaller than the error of each energy, so the errors must be alike. Every spin is therefore
projected from the same number of determinants with the same, least S_z. Each is solved on its own, and then again from
its neighbours' determinants, so that none is left in a worse minimum than the others. With a target, the states that
limit a gap then grow.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nomagic.ansatz.determinants.spin.policy import require_possible
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.system import System
from nomagic.diagnostics import warn
from nomagic.errors import InputError, NomagicWarning
from nomagic.keywords import chosen
from nomagic.options import LadderOptions
from nomagic.pipeline.resume import is_finished, is_relaxed
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.ground_state import Calculation
from nomagic.results.state import Result
from nomagic.solver.estimate.extrapolation import Extrapolation
from nomagic.solver.estimate.gaps import Estimate, estimate, growth_factors, next_size
from nomagic.solver.run import Progress
from nomagic.solver.settings import MOST_COMPONENTS, Settings, require_integer
from nomagic.solver.stop_reason import CUT_SHORT
from nomagic.spin_states.result import LadderResult
from nomagic.wording import plain

_SET_BY_THE_LADDER = {"multiplicity": None, "roots": 1, "gradient": False, "sector": None}
_USUAL_COMPONENTS = 16
_LEAST_OWN = 0.5  # of a state's uncertainty. Spins are coupled in unlike ways, so less cancels than in a spectrum.


def ladder_settings(components: int | None, max_multiplicity: int | None, options: LadderOptions) -> Settings:
    if max_multiplicity is not None:
        require_integer("the largest multiplicity", max_multiplicity, 1)
    for name, default in _SET_BY_THE_LADDER.items():
        if options.get(name, default) != default:
            raise InputError(f"a ladder finds the lowest state of each spin, so it does not take {name}")
    if not options.get("project_spin", True) or options.get("method") == "fixed":
        raise InputError("a ladder always projects on the spin, and always optimises")
    if components is None:
        components = _USUAL_COMPONENTS if options.get("target_error") is None else MOST_COMPONENTS
    return replace(chosen(Settings, options, components=components), project_spin=True)


class Ladder:
    def __init__(
        self, system: System, settings: Settings, max_multiplicity: int | None, session: Session[LadderResult]
    ) -> None:
        if not isinstance(system, Electrons):
            raise InputError("a ladder of spin states is only for electrons")
        system.check(settings)
        count = sum(system.integrals.electrons)
        if max_multiplicity is not None:
            require_possible(max_multiplicity, system.integrals.size, count)
        self._may_project = settings.project is None
        if settings.project is None:  # a resumed ladder does as it did
            usual = session.saved.states[0].settings["project"] if session.saved else settings.may_project
            settings = replace(settings, project=usual)
        self._system, self._session = system.with_least_sz(), session
        self._target, self._most = settings.target_error, settings.components
        self._settings = replace(settings, components=settings.first_size, target_error=None)
        if self._target is not None and settings.rounds is None:
            self._settings = replace(self._settings, rounds=0)
        self.multiplicities = range(count % 2 + 1, (max_multiplicity or self._system.magnetic_multiplicity()) + 1, 2)
        self._states: dict[int, Result] = {}
        self._warm: dict[int, Result] = {}
        self._is_repeat = False

    def run(self, start: Any, warm: Sequence[Result] = (), is_repeat: bool = False) -> LadderResult:
        """`warm` has a start for each spin, in place of the one `start`. In a repeat, they need only relax."""
        self._warm = dict(zip(self.multiplicities, warm, strict=False))
        self._is_repeat = is_repeat
        if (saved := self._session.saved) is not None:
            self._resume(saved)
        balanced = saved is not None and saved.converged and not self._unfinished()
        if saved is not None and balanced and self._is_finished(saved):
            return saved

        def work() -> LadderResult:
            if not ((balanced and self._states) or self._balance(start)):
                return self._result(balanced=False)
            series = [self._estimated(spin) for spin in self.multiplicities if not self._session.stopper.signal]
            if self._needs_sectors():
                self._settings, self._states = replace(self._settings, project=True), {}
                return work()
            estimates = self._estimates(series)
            while self._target is not None and estimates and self._grew(estimates, self._target):
                estimates = self._estimates([self._states[spin].extrapolation for spin in self.multiplicities])
            return self._result(not self._session.stopper.signal, estimates)

        result = self._session.run(work)
        if self._target is not None and not result.target_met:
            limit = self._session.stopper.reason() or "the states can grow no further"
            warn(f"the gaps are not as certain as the target of {plain(self._target)} ({limit})")
        return result

    def _is_finished(self, saved: LadderResult) -> bool:
        is_whole = all(is_finished(state, self._of_size(state)) for state in saved.states)
        if self._target is None:
            return is_whole
        return is_whole and saved.target_error == self._target and bool(saved.target_met)

    def _needs_sectors(self) -> bool:
        """Whether states of other symmetries lie so close that only projection can tell which is lowest."""
        ties = (tie for state in self._states.values() for tie in state.properties.get("near_ties", []))
        is_free = self._may_project and not self._settings.project and not self._session.stopper.reason()
        return is_free and any(tie["sector"] for tie in ties)

    def _estimated(self, spin: int) -> Extrapolation | None:
        """Even variational gaps need estimates, for their uncertainties and to tell whether a lower state exists."""
        state, asked = self._states[spin], self._settings.extrapolate
        with warnings.catch_warnings():
            if not asked:
                warnings.simplefilter("ignore", NomagicWarning)
            found = self._calculation(spin, state, extrapolate=True, search=self._settings.search is not False).run(
                None
            )
        settings = found.settings | {"extrapolate": asked, "search": self._settings.search}
        if asked or found.stop_reason not in CUT_SHORT:
            self._states[spin] = replace(found if asked else found.with_extrapolations(()), settings=settings)
        return found.extrapolation

    def _estimates(self, found_series: Sequence[Extrapolation | None]) -> tuple[Estimate, ...]:
        """None if the time ran out before the last."""
        found, ansatz = [], self._system.ansatz()
        for series in found_series:
            if series is None or len(found_series) < len(self.multiplicities):
                return ()
            if series.energy is not None and series.error is not None:
                found.append(Estimate.of(series.points[-1].energy, series.energy, series.error, _LEAST_OWN))
            else:
                found.append(estimate(series.points, series.corrections or [None] * len(series.points), ansatz))
        return tuple(found)

    def _grew(self, estimates: Sequence[Estimate], target: float) -> bool:
        """Enlarge the states that limit a gap. False if none did, or could."""
        has_grown = False
        for spin, factor in zip(self.multiplicities, growth_factors(estimates, target), strict=True):
            state = self._states[spin]
            size = min(next_size(state.components, factor), self._most)
            is_complete = state.components < state.settings["components"] and state.converged
            if factor > 1 and size > state.components and not is_complete and not self._session.stopper.reason():
                self._session.checkpoint.offer(self._result(True, estimates).to_group, now=True)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", NomagicWarning)  # the ladder judges the gaps
                    larger = self._calculation(spin, state, components=size).run(None)
                if larger.stop_reason not in CUT_SHORT:  # else it has no estimate
                    self._states[spin], has_grown = larger, True
        return has_grown

    def _known(self, multiplicity: int) -> Result | None:
        return self._states.get(multiplicity) or self._warm.get(multiplicity)

    def _of_size(self, state: Result | None) -> Settings:
        """With a target, a state keeps the size that it has grown to."""
        if self._target is None or state is None:
            return self._settings
        return replace(self._settings, components=max(state.settings["components"], self._settings.components))

    def _balance(self, start: Any) -> bool:
        """Solve each spin, and offer it its neighbours' determinants. False if that was cut short."""
        upward = [(spin, spin - 2) for spin in self.multiplicities[1:] if not self._is_repeat]
        changes = {"rounds": 0} if self._is_repeat else {}
        return all(self._solve(spin, self._known(spin) or start, **changes) for spin in self._unfinished()) and all(
            self._solve(spin, replace(self._states[neighbour], properties={}), rounds=0)
            for spin, neighbour in upward + [pair[::-1] for pair in upward[::-1]]
        )

    def _resume(self, saved: LadderResult) -> None:
        out = self._session.name
        if saved.multiplicities[-1] > self.multiplicities[-1]:
            raise InputError(f"cannot resume {out}: it goes up to multiplicity {saved.multiplicities[-1]}")
        for multiplicity, state in zip(saved.multiplicities, saved.states, strict=True):
            size = self._most if self._target is not None else self._settings.components
            settings = replace(self._settings, multiplicity=multiplicity, components=size)
            Calculation(self._system, settings, Session(self._session.stopper, name=out)).require_resumable(state)
            self._states[multiplicity] = state

    def _unfinished(self) -> list[int]:
        return [
            spin
            for spin in self.multiplicities
            if spin not in self._states or not is_relaxed(self._states[spin], self._of_size(self._states[spin]))
        ]

    def _solve(self, multiplicity: int, start: Any, **changes: Any) -> bool:
        """Keep the state if it is the lowest of its spin so far. False if the time ran out."""
        found = self._calculation(multiplicity, pt2=False, extrapolate=False, search=False, **changes).run(start)
        self._keep(found, offered="rounds" in changes)
        self._session.checkpoint.offer(lambda: self._result(balanced=False).to_group(), now=True)
        return found.stop_reason not in CUT_SHORT

    def _calculation(self, multiplicity: int, saved: Result | None = None, **changes: Any) -> Calculation:
        session = self._session
        settings = replace(self._of_size(self._known(multiplicity)), multiplicity=multiplicity, **changes)

        def report(now: Progress) -> None:
            if session.progress:
                session.progress(replace(now, stage=f"{now.stage} (2S+1 = {multiplicity})", seconds=session.seconds))

        return Calculation(self._system, settings, Session(session.stopper, report, saved=saved), self._may_project)

    def _keep(self, found: Result, offered: bool = True) -> None:
        multiplicity = found.settings["multiplicity"]
        if (known := self._states.get(multiplicity)) is not None:
            if offered and found.energy >= known.energy:
                return
            history = tuple(entry for entry in known.history if entry.components < found.history[0].components)
            found = replace(
                found,
                history=history + found.history,
                properties=known.notes.of_the_start().to_dict() | found.properties,
                seconds=known.seconds + found.seconds,
            )
        settings = found.settings | {"rounds": self._settings.rounds}
        settings |= {} if known is None else {"search": self._settings.search}
        self._states[multiplicity] = replace(found, settings=settings)

    def _result(self, balanced: bool, estimates: Sequence[Estimate] = ()) -> LadderResult:
        states = tuple(self._states[spin] for spin in sorted(self._states))
        return LadderResult(
            states, self.multiplicities[-1], balanced, self._session.seconds, tuple(estimates), self._target
        )
