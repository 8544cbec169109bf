"""What differs between a run, a ladder and a spectrum, as steps of a job."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from nomagic.ansatz.system import System
from nomagic.errors import NomagicWarning
from nomagic.pipeline.analyse import Analysis
from nomagic.pipeline.casscf.goal import Goal, for_orbitals
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.ground_state import Calculation
from nomagic.pipeline.solve.ladder import Ladder
from nomagic.pipeline.solve.spectrum import Spectrum
from nomagic.results.state import Result
from nomagic.solver.settings import Settings
from nomagic.solver.stop_reason import CUT_SHORT
from nomagic.spectra.describing import with_outer_corrections
from nomagic.spectra.request import Request
from nomagic.spectra.result import SpectrumResult
from nomagic.spin_states.result import LadderResult


class Job(ABC):
    kind: ClassVar[type[Any]]
    #: Whether it is about all the spins that the electrons can have, so that none need be given.
    for_all_spins = False
    #: Whether the accuracy is left to the size of the active space.
    needs_a_target = False

    def __init__(self, settings: Settings, start: Any = None) -> None:
        self.settings, self.start = settings, start

    @abstractmethod
    def first_state(self, result: Any) -> Result: ...

    @abstractmethod
    def solve(self, system: System, session: Session[Any], warm: Sequence[Result] | None, is_repeat: bool) -> Any:
        """`warm` has a start for each of the settings of the `goal`. A repeat goes on from finished states."""

    @abstractmethod
    def goal(self, system: Any, session: Session[Any], multiplicities: Sequence[int | None] | None) -> Goal:
        """The states that orbitals are optimised for. `multiplicities` are those of resumed work."""

    @abstractmethod
    def states_for(self, goal: Goal, result: Any) -> Sequence[Result] | None:
        """The result's own states in place of the goal's, if it has such."""

    @abstractmethod
    def analysed(self, system: Any, result: Any, analysis: Analysis, session: Session[Any]) -> Any: ...

    def averaged_in(self, system: Any) -> Any:
        """The system with the S_z of the goal's states."""
        return system.with_least_sz()


class RunJob(Job):
    kind = Result

    def first_state(self, result: Result) -> Result:
        return result

    def solve(self, system: System, session: Session[Any], warm: Sequence[Result] | None, is_repeat: bool) -> Result:
        if not is_repeat:
            return Calculation(system, self.settings, session).run(warm[0] if warm else self.start)
        assert warm is not None
        found = Calculation(system, replace(self.settings, rounds=0), session).run(warm[0])
        return replace(found, settings=found.settings | {"rounds": self.settings.rounds})

    def goal(self, system: Any, session: Session[Any], multiplicities: Sequence[int | None] | None) -> Goal:
        system.check(self.settings)
        return Goal.of([for_orbitals(self.settings)], target=self.settings.target_error)

    def states_for(self, goal: Goal, result: Result) -> Sequence[Result]:
        return [result]

    def analysed(self, system: Any, result: Result, analysis: Analysis, session: Session[Any]) -> Result:
        if result.converged and result.properties.get("orbitals_converged") is False:
            result = replace(result, converged=False, stop_reason="orbitals not converged")
        return analysis.of(result)

    def averaged_in(self, system: Any) -> Any:
        return system


class LadderJob(Job):
    kind = LadderResult
    for_all_spins = True

    def __init__(self, settings: Settings, start: Any, max_multiplicity: int | None) -> None:
        super().__init__(settings, start)
        self._highest = max_multiplicity

    def first_state(self, result: LadderResult) -> Result:
        return result.states[0]

    def solve(self, system: System, session: Session[Any], warm: Sequence[Result] | None, is_repeat: bool) -> Any:
        return Ladder(system, self.settings, self._highest, session).run(self.start, warm or (), is_repeat)

    def goal(self, system: Any, session: Session[Any], multiplicities: Sequence[int | None] | None) -> Goal:
        wanted = Ladder(system, self.settings, self._highest or (multiplicities or [None])[-1], session).multiplicities
        self._highest = wanted[-1]
        return Goal.of(
            [for_orbitals(replace(self.settings, multiplicity=own)) for own in wanted],
            target=self.settings.target_error,
        )

    def states_for(self, goal: Goal, result: LadderResult) -> Sequence[Result] | None:
        return result.states if len(result.states) == len(goal.settings) else None

    def analysed(self, system: Any, result: LadderResult, analysis: Analysis, session: Session[Any]) -> LadderResult:
        for at, state in enumerate(result.states):
            if (found := analysis.of(state, f"2S+1 = {result.multiplicities[at]}")) is not state:
                states = (*result.states[:at], found, *result.states[at + 1 :])
                result = replace(result, states=states, pairs=None, seconds=session.seconds)
                session.checkpoint.offer(result.to_group)
        if analysis.local is None or result.pairs is not None or not result.balanced:
            return result
        from nomagic.spin_states.pairs import pair_couplings

        def roots_of(state: Result, count: int) -> tuple[Result, Sequence[float]] | None:
            spin, size = state.settings["multiplicity"], max(count * state.components, 4 * count)
            settings = for_orbitals(replace(self.settings, multiplicity=spin))
            settings = replace(settings, components=size, roots=count, project=False, rounds=0, search=True)
            settings = replace(settings, extrapolate=result.levels_from == "estimates", pt2=result.levels_from == "pt2")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NomagicWarning)  # the misfit judges these states
                found = Calculation(self.averaged_in(system), settings, session.part(f"{count} of 2S+1 = {spin}")).run(
                    None
                )
            found = Analysis(system, replace(analysis.wanted, local_spins=False, fragments=None), session).of(found)
            if found.stop_reason in CUT_SHORT or session.stopper.reason():
                return None
            levels = found.total_energies if analysis.wanted.outer else found.best_energies
            return found, [level - levels[0] for level in levels]  # type: ignore[operator]

        is_aligned = result.multiplicities[-1] >= self.averaged_in(system).magnetic_multiplicity()
        return replace(result, pairs=pair_couplings(result, analysis.local, roots_of, is_aligned))


class SpectrumJob(Job):
    kind = SpectrumResult

    def __init__(self, settings: Settings, request: Request) -> None:
        super().__init__(settings)
        self.request = request

    def first_state(self, result: SpectrumResult) -> Result:
        return result.roots[0]

    def solve(self, system: System, session: Session[Any], warm: Sequence[Result] | None, is_repeat: bool) -> Any:
        return Spectrum(system, self.request, self.settings, session).run()

    def goal(self, system: Any, session: Session[Any], multiplicities: Sequence[int | None] | None) -> Goal:
        request, spectrum = self.request, Spectrum(system, self.request, self.settings, session.part("spin"))
        spins = request.multiplicities or multiplicities or [spectrum.ground_multiplicity()]
        settings = [
            replace(
                self.settings,
                components=max(request.most, count),
                roots=count,
                multiplicity=spin,
                project_spin=True,
                project=request.sector is not None,
                search=True,
            )
            for spin, count in zip(spins, request.states, strict=True)
        ]
        return Goal.of([for_orbitals(own) for own in settings], is_symmetric=request.sector is None)

    def states_for(self, goal: Goal, result: SpectrumResult) -> None:
        return None

    def analysed(self, system: Any, result: SpectrumResult, analysis: Analysis, session: Session[Any]) -> Any:
        states = [replace(own, result=analysis.of(own.result, own.label)) for own in result.states]
        if all(new.result is old.result for new, old in zip(states, result.states, strict=True)):
            return result
        return replace(result, states=tuple(with_outer_corrections(system.with_least_sz(), states)))
