"""Running a ladder.

Gaps between spins are far smaller than the error of each energy, so the errors must be alike. Every spin is therefore
projected from the same number of determinants with the same, least S_z. Each is solved on its own, and then again from
its neighbours' determinants, so that none is left in a worse minimum than the others.
"""

from dataclasses import replace
from typing import Any

from nomagic.ansatz.determinants.spin.policy import require_possible
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.system import System
from nomagic.errors import InputError
from nomagic.keywords import chosen
from nomagic.options import LadderOptions
from nomagic.solver.run import Progress
from nomagic.solver.settings import Settings, require_integer
from nomagic.solver.stages import CUT_SHORT
from nomagic.spin_states.result import LadderResult
from nomagic.workflow.calculation import Calculation
from nomagic.workflow.result import Result
from nomagic.workflow.resuming import is_finished, is_relaxed
from nomagic.workflow.session import Session

_SET_BY_THE_LADDER = {"multiplicity": None, "roots": 1, "gradient": False, "sector": None}


def ladder_settings(components: int, max_multiplicity: int | None, options: LadderOptions) -> Settings:
    if max_multiplicity is not None:
        require_integer("the largest multiplicity", max_multiplicity, 1)
    for name, default in _SET_BY_THE_LADDER.items():
        if options.get(name, default) != default:
            raise InputError(f"a ladder finds the lowest state of each spin, so it does not take {name}")
    if options.get("target_error") is not None:
        raise InputError("a ladder gives every spin the same number of components, so it does not take target_error")
    if not options.get("project_spin", True) or options.get("method") == "fixed":
        raise InputError("a ladder always projects on the spin, and always optimises")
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
        self._system, self._settings, self._session = system.with_least_sz(), settings, session
        self._wanted = range(count % 2 + 1, (max_multiplicity or self._magnetic_multiplicity()) + 1, 2)
        self._states: dict[int, Result] = {}

    def run(self, start: Any) -> LadderResult:
        if (saved := self._session.saved) is not None:
            self._resume(saved)
        balanced = saved is not None and saved.converged and not self._unfinished()
        if saved is not None and balanced and all(is_finished(state, self._settings) for state in saved.states):
            return saved

        def work() -> LadderResult:
            if not (balanced or self._balance(start)):
                return self._result(balanced=False)
            for spin in self._wanted:
                if (self._settings.pt2 or self._settings.extrapolate) and not self._session.stopper.signal:
                    self._states[spin] = self._calculation(spin, self._states[spin]).run(None)
            return self._result(balanced=not self._session.stopper.signal)

        return self._session.run(work)

    def _balance(self, start: Any) -> bool:
        """Solve each spin, and offer it its neighbours' determinants. False if that was cut short."""
        search = self._settings.search is not False
        upward = [(spin, spin - 2) for spin in self._wanted[1:]]
        return all(
            self._solve(spin, self._states.get(spin, start), search=search) for spin in self._unfinished()
        ) and all(
            self._solve(spin, replace(self._states[neighbour], properties={}), rounds=0, search=False)
            for spin, neighbour in upward + [pair[::-1] for pair in upward[::-1]]
        )

    def _magnetic_multiplicity(self) -> int:
        """That of the lowest determinant's unpaired electrons when all are aligned, and at least the second lowest."""
        integrals = self._system.integrals
        lowest, count = self._system.starts.minima(integrals.electrons)[0], sum(integrals.electrons)
        return min(max(lowest.unpaired, count % 2 + 2), most_unpaired(integrals.size, count)) + 1

    def _resume(self, saved: LadderResult) -> None:
        out = self._session.out or ""
        if saved.multiplicities[-1] > self._wanted[-1]:
            raise InputError(f"cannot resume {out}: it goes up to multiplicity {saved.multiplicities[-1]}")
        for multiplicity, state in zip(saved.multiplicities, saved.states, strict=True):
            settings = replace(self._settings, multiplicity=multiplicity)
            Calculation(self._system, settings, Session(self._session.stopper, out=out)).require_resumable(state)
            self._states[multiplicity] = state

    def _unfinished(self) -> list[int]:
        return [
            spin
            for spin in self._wanted
            if spin not in self._states or not is_relaxed(self._states[spin], self._settings)
        ]

    def _solve(self, multiplicity: int, start: Any, **changes: Any) -> bool:
        """Keep the state if it is the lowest of its spin so far. False if the time ran out."""
        found = self._calculation(multiplicity, pt2=False, extrapolate=False, **changes).run(start)
        self._keep(found, offered="rounds" in changes)
        self._session.checkpoint.offer(lambda: self._result(balanced=False).to_group(), now=True)
        return found.stop_reason not in CUT_SHORT

    def _calculation(self, multiplicity: int, saved: Result | None = None, **changes: Any) -> Calculation:
        session, settings = self._session, replace(self._settings, multiplicity=multiplicity, **changes)

        def report(now: Progress) -> None:
            if session.progress:
                session.progress(replace(now, stage=f"{now.stage} (2S+1 = {multiplicity})", seconds=session.seconds))

        return Calculation(self._system, settings, Session(session.stopper, report, saved=saved))

    def _keep(self, found: Result, offered: bool = True) -> None:
        multiplicity = found.settings["multiplicity"]
        if (known := self._states.get(multiplicity)) is not None:
            if offered and found.energy >= known.energy:
                return
            history = tuple(entry for entry in known.history if entry.components < found.history[0].components)
            searched = {key: text for key, text in known.properties.items() if key == "lower_state_search"}
            found = replace(
                found,
                history=history + found.history,
                properties=known.notes.of_the_start().to_dict() | searched | found.properties,
                settings=found.settings | {"rounds": self._settings.rounds, "search": self._settings.search},
                seconds=known.seconds + found.seconds,
            )
        self._states[multiplicity] = found

    def _result(self, balanced: bool) -> LadderResult:
        states = tuple(self._states[spin] for spin in sorted(self._states))
        return LadderResult(states, self._wanted[-1], balanced, self._session.seconds)
