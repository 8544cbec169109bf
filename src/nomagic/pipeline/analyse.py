"""Stage 5: what is worked out from finished states: the correlation outside their active space, and local spins."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import System
from nomagic.errors import collect_warnings, warn
from nomagic.pipeline.casscf.average import small_state_settings
from nomagic.pipeline.job import AnalysisOptions, Space, Task
from nomagic.pipeline.session import R, Session
from nomagic.pipeline.solve.ground_state import Calculation
from nomagic.results.state import LOCAL_SPINS, Result
from nomagic.solver.run import CUT_SHORT, StopReason
from nomagic.solver.settings import Settings
from nomagic.spectra.describing import with_outer_corrections
from nomagic.spectra.result import SpectrumResult
from nomagic.spin_states.result import LadderResult

if TYPE_CHECKING:  # other systems should not wait for PySCF
    from nomagic.chemistry.active.space import ActiveSpace
    from nomagic.chemistry.outer.methods import DynamicCorrelation
    from nomagic.spin_states.local import LocalSpins

_OUTER_KEYS = ("outer_method", "outer_corrections")
_LOCAL_SPIN_KEYS = ("fragments", *LOCAL_SPINS)


def check_analysis(options: AnalysisOptions, task: Task[R], system: System) -> None:
    """Refuse before the work what could not be worked out after it."""
    analysis = _Analysis(options, system)
    if options.outer:
        analysis.correlation.check(task.with_sz_of_states(analysis.system).integrals.electrons)


def analyse(options: AnalysisOptions, task: Task[R], space: Space[R], result: R, session: Session) -> R:
    """With what the `options` ask for, and without what an earlier run did. A result that lacks nothing is returned."""
    if (options.outer or options.local_spins) and result is not space.saved.result:
        session.offer(lambda: result, now=True)
    analysis = _Analysis(options, space.system)
    analysed: Result | LadderResult | SpectrumResult
    if isinstance(result, LadderResult):
        analysed = analysis.of_ladder(result, task.settings, session)
    elif isinstance(result, SpectrumResult):
        analysed = analysis.of_spectrum(result, session)
    else:
        analysed = analysis.of_state(cast(Result, result), "", session)
        if analysed.converged and analysed.properties.get("orbitals_converged") is False:
            analysed = replace(analysed, converged=False, stop_reason=StopReason.ORBITALS_NOT_CONVERGED)
    if analysed is space.saved.result:
        session.repeat_warnings()
    return cast(R, analysed)


class _Analysis:
    def __init__(self, options: AnalysisOptions, system: System) -> None:
        self._options, self.system = options, cast("ActiveSpace", system)
        self._local: LocalSpins | None = None
        if options.local_spins:
            from nomagic.spin_states import local

            self._local = local.LocalSpins(system, options.fragments)

    @cached_property
    def correlation(self) -> "DynamicCorrelation":
        from nomagic.chemistry.outer.methods import DynamicCorrelation

        assert self._options.outer
        return DynamicCorrelation(self.system, self._options.outer)

    def of_state(self, state: Result, label: str, session: Session) -> Result:
        known, outer = state.properties, self._options.outer
        has_other_core = "active_space" in known and ("frozen_core" in known) != self.system.whole.options.frozen_core
        lacks_outer = has_other_core or known.get("outer_method") != outer or None in known.get("outer_corrections", ())
        if not lacks_outer and known.get("fragments") == (self._local and self._local.fragments):
            return state
        stale = (*_LOCAL_SPIN_KEYS, *_OUTER_KEYS * lacks_outer, *["frozen_core"] * has_other_core)
        properties = cast(Properties, {key: value for key, value in known.items() if key not in stale})
        if has_other_core:
            properties |= self.system.core_properties()
        if lacks_outer and outer:
            properties |= {"outer_method": outer, "outer_corrections": self._corrections(state, label, session)}
        if self._local:
            properties |= self._local.properties(state)
        return replace(state, properties=properties)

    def of_spectrum(self, spectrum: SpectrumResult, session: Session) -> SpectrumResult:
        states = [replace(state, result=self.of_state(state.result, state.label, session)) for state in spectrum.states]
        if all(new.result is old.result for new, old in zip(states, spectrum.states, strict=True)):
            return spectrum
        return replace(spectrum, states=tuple(with_outer_corrections(self.system.with_least_sz(), states)))

    def of_ladder(self, ladder: LadderResult, settings: Settings, session: Session) -> LadderResult:
        for at, state in enumerate(ladder.states):
            if (analysed := self.of_state(state, f"2S+1 = {ladder.multiplicities[at]}", session)) is not state:
                ladder = replace(ladder, states=(*ladder.states[:at], analysed, *ladder.states[at + 1 :]), pairs=None)
                session.offer(lambda: ladder)  # noqa: B023  (the latest is the one to save)
        if self._local is None or ladder.pairs is not None or not ladder.balanced:
            return ladder

        from nomagic.spin_states.pairs import pair_couplings

        system, outer_only = self.system.with_least_sz(), _Analysis(AnalysisOptions(self._options.outer), self.system)

        def find_roots(state: Result, count: int) -> tuple[Result, Sequence[float]] | None:
            """So many states of the spin of the `state`, and their levels above the lowest."""
            spin, size = state.settings["multiplicity"], max(count * state.components, 4 * count)
            several = small_state_settings(replace(settings, multiplicity=spin))
            several = replace(several, components=size, roots=count, project=False, search=True)
            several = replace(several, extrapolate=ladder.levels_from == "estimates", pt2=ladder.levels_from == "pt2")
            with collect_warnings():  # the misfit judges these states
                roots = Calculation(system, several, session.part(f"{count} of 2S+1 = {spin}")).run()
            roots = outer_only.of_state(roots, "", session)
            if roots.stop_reason in CUT_SHORT or session.stopper.reason():
                return None
            levels = cast(list[float], roots.total_energies) if self._options.outer else roots.best_energies
            return roots, [level - levels[0] for level in levels]

        is_aligned = ladder.multiplicities[-1] >= system.magnetic_multiplicity()
        return replace(ladder, pairs=pair_couplings(ladder, self._local, find_roots, is_aligned))

    def _corrections(self, state: Result, label: str, session: Session) -> list[float | None]:
        """For each root. None once the job must end."""
        corrections: list[float | None] = []
        for root, energy in enumerate(state.energies):
            if reason := session.stopper.reason():
                warn(f"the job ended before the correlation outside the space ({reason}): --resume adds it")
            else:
                session.report(f"{self._options.outer}{f' ({label})' * bool(label)}", state.components, energy)
            corrections.append(None if reason else self.correlation.correction(state, root))
        return corrections
