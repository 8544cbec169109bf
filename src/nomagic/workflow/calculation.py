"""One run of one system, from the checks before it to the file after it."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nomagic.ansatz.system import System
from nomagic.ansatz.wavefunction import Wavefunction
from nomagic.arrays import Array
from nomagic.errors import InputError, NomagicWarning
from nomagic.io.atomic import PathLike
from nomagic.runtime.memory import require_memory, sparing
from nomagic.solver.driver import find_states
from nomagic.solver.projection import Projected, Symmetry
from nomagic.solver.protocol import Ansatz
from nomagic.solver.run import HistoryEntry, Monitor, Progress, Solution
from nomagic.solver.sectors import lowest_sector
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace
from nomagic.workflow.checkpoint import Checkpoint, require_same_problem
from nomagic.workflow.mpi import distributed
from nomagic.workflow.result import Result
from nomagic.workflow.stopping import Stopper

History = tuple[HistoryEntry, ...]

_DEFINING_SETTINGS = ("roots", "project", "multiplicity")
_CUT_SHORT = ("time limit", "interrupted", "terminated")
_LEAST_TO_PURIFY = 16  # fewer components have none to spare for purity


def memory_for_solver(components: int, images: int = 1) -> dict[str, float]:
    """The matrices of the subspace and of the growth series, at the overshoot."""
    return {f"use fewer components (-n) than {components:,}": 8 * (1.2 * components) ** 2 * (40 + 8 * images)}


def _span(ansatz: Ansatz, components: Array) -> Subspace:
    return Subspace.of(components, ansatz.bras(components).elements(components), 1e-9 * ansatz.energy_scale, 1)


def _may_purify(settings: Settings) -> bool:
    """Only where the user has not chosen a spin, and nothing relies on the state minimising its own energy."""
    plain = settings.multiplicity is None and settings.roots == 1 and not settings.gradient
    return plain and settings.method == "grow" and settings.components >= _LEAST_TO_PURIFY


class Calculation:
    def __init__(
        self, system: System, settings: Settings, out: PathLike | None, progress: Callable[[Progress], None] | None
    ) -> None:
        system.check(settings)
        self._system, self._settings, self._out, self._progress = system, settings, out, progress
        self._stopper, self._checkpoint = Stopper(settings.max_time), Checkpoint(out)
        self._monitor = Monitor(self._report, None, self._stopper.reason)
        self._earlier_seconds = 0.0
        self._problem = system.problem()
        self._projection: dict[str, Any] = {}
        self._raised_penalty: dict[str, float] = {}
        self._require_memory(1)
        self._symmetry: Symmetry | None = None
        #: The system whose components the solver moves.
        self._working = system
        if settings.project:
            self._working, self._symmetry = system.symmetric(settings)
            if len(self._symmetry) == 1:
                warnings.warn("the Hamiltonian has no symmetry to project on", NomagicWarning, 3)

    def run(self, start: Wavefunction | Result | None, saved: Result | None) -> Result:
        spare = self._require_memory(len(self._symmetry or [1]))
        with sparing(spare):
            earlier = saved or start
            inherited = earlier.properties if isinstance(earlier, Result) and earlier.settings["multiplicity"] else {}
            ansatz = self._ansatz(inherited.get("spin_penalty"))
            if saved is not None:
                self._check_resumable(saved, ansatz)
                if self._is_finished(saved):
                    return saved
                self._earlier_seconds = saved.seconds
            with self._stopper.catching_signals():
                result = self._with_chosen_spin(self._solve(ansatz, earlier, saved.history if saved else ()))
                self._checkpoint.finish(result)
        self._stopper.raise_if_signalled(result)
        self._system.warn_about(result.properties, self._settings)
        if result.extrapolation and result.extrapolation.energy is None:
            warnings.warn("the growth series shows no trend to extrapolate: use more components", NomagicWarning, 3)
        return result

    def _ansatz(self, penalty: float | None) -> Ansatz:
        if not (penalty and self._settings.multiplicity):
            return distributed(self._working.ansatz(self._settings.multiplicity))
        self._raised_penalty = {"spin_penalty": penalty}
        return distributed(self._working.penalized(penalty))

    def _with_chosen_spin(self, result: Result) -> Result:
        """Start afresh with a stronger penalty while another spin gets through. An eigenstate is no start to leave."""
        while self._settings.multiplicity and result.stop_reason not in _CUT_SHORT:
            if not (penalty := self._working.stronger_penalty(result.properties)):
                break
            result = self._solve(self._ansatz(penalty), None, ())
        return result

    def _require_memory(self, images: int) -> float:
        count = self._settings.components
        return require_memory(
            memory_for_solver(count, images) | self._system.memory_needs(count * images), self._settings.max_memory
        )

    def _report(self, progress: Progress) -> None:
        self._checkpoint.write_if_due()
        if self._progress:
            self._progress(progress)

    def _solve(self, ansatz: Ansatz, start: Wavefunction | Result | None, history: History) -> Result:
        settings, components = self._settings, None if start is None else self._components_of(start)
        if self._symmetry is not None:
            earlier = start.properties if isinstance(start, Result) else {}
            ansatz, components, history = self._project(ansatz, self._symmetry, earlier, components, history)
        result = self._result(ansatz, self._find_states(ansatz, settings, components, history))
        if settings.gradient and result.stop_reason not in _CUT_SHORT:
            if not result.converged:
                warnings.warn("the state is not converged, so its nuclear gradient is approximate", NomagicWarning, 4)
            gradient = {"gradient": self._system.nuclear_gradient(result.wavefunction).tolist()}
            result = replace(result, properties=result.properties | gradient, seconds=self._seconds())
        return result

    def _find_states(self, ansatz: Ansatz, settings: Settings, start: Array | None, history: History) -> Solution:
        def checkpoint(solution: Callable[[], Solution]) -> None:
            self._checkpoint.offer(lambda: self._result(ansatz, solution()).to_group())

        monitor = replace(self._monitor, improved=checkpoint if self._out else None)
        return find_states(ansatz, settings, monitor, start, history)

    def _project(
        self, ansatz: Ansatz, symmetry: Symmetry, earlier: dict[str, Any], components: Array | None, history: History
    ) -> tuple[Projected, Array, History]:
        """Settle the sector, and whether spins need parting. Returns what to optimise, and the state so far."""
        settings = self._settings
        sectors, sector, settled = symmetry.matching(settings.sector or ""), earlier.get("sector", ""), True
        if components is None or sector not in sectors or not earlier.get("sector_settled"):
            sector, solution = lowest_sector(ansatz, symmetry, sectors, settings, self._monitor)
            components, history, earlier = solution.components, solution.history, {}
            settled = solution.stop_reason == "unfinished"
        self._projection = {"symmetry": symmetry.name or "none", "sector": sector, "sector_settled": settled}
        projected = Projected(ansatz, symmetry, sector)
        if not (settled and _may_purify(settings)):
            return projected, components, history
        penalty = earlier.get("spin_penalty") or self._purifying_penalty(projected, components)
        if penalty and "spin_penalty" not in earlier and len(components) < settings.components // 2:
            # A small state is often mixed only because it is small.
            half = replace(settings, components=settings.components // 2, rounds=0, relax=False, extrapolate=False)
            solution = self._find_states(projected, half, components, history)
            components, history = solution.components, solution.history
            penalty = self._purifying_penalty(projected, components)
        if penalty:
            self._projection["spin_penalty"] = penalty
            projected = Projected(distributed(self._working.penalized(penalty)), symmetry, sector)
        return projected, components, history

    def _purifying_penalty(self, ansatz: Projected, components: Array) -> float:
        state = _span(ansatz, ansatz.normalize(components))
        components, coefficients = ansatz.expand(state.components, state.lowest[1])
        wavefunction = self._working.wavefunction(components, coefficients[:, 0])
        return self._working.purifying_penalty(wavefunction, self._projection["sector"])

    def _components_of(self, start: Wavefunction | Result) -> Array:
        if isinstance(start, Wavefunction):
            return self._working.components_of(start)
        return self._working.components_of(start.wavefunction)[: start.components if self._symmetry else None]

    def _seconds(self) -> float:
        return self._earlier_seconds + self._monitor.seconds

    def _result(self, ansatz: Ansatz, solution: Solution) -> Result:
        components, coefficients = solution.components, solution.coefficients
        properties = self._projection | self._raised_penalty
        if isinstance(ansatz, Projected):
            components, coefficients = ansatz.expand(components, coefficients)
            properties["expanded_components"] = len(components)
        ground = self._working.wavefunction(components, coefficients[:, 0])
        wavefunctions = (ground, *(replace(ground, coefficients=column) for column in coefficients.T[1:]))
        properties |= self._system.properties(wavefunctions, solution.energies)
        return Result(
            energies=tuple(solution.energies.tolist()),
            wavefunctions=wavefunctions,
            components=len(solution.components),
            converged=solution.converged,
            stop_reason=solution.stop_reason,
            seconds=self._seconds(),
            history=solution.history,
            properties=properties,
            settings=asdict(self._settings),
            problem=self._problem,
            extrapolation=solution.extrapolation,
        )

    def _check_resumable(self, saved: Result, ansatz: Ansatz) -> None:
        settings, out = self._settings, self._out or ""
        require_same_problem(out, saved.problem, self._problem)
        for name in _DEFINING_SETTINGS:
            if saved.settings.get(name) != getattr(settings, name):
                before, now = saved.settings.get(name), getattr(settings, name)
                raise InputError(f"cannot resume {out}: it was run with {name}={before}, and this run has {name}={now}")
        if saved.components > settings.components:
            raise InputError(
                f"cannot resume {out}: it has {saved.components} components, and only {settings.components} are wanted"
            )
        ansatz = ansatz.unsteered or ansatz
        if self._symmetry is not None:
            sector = saved.properties["sector"]
            if sector not in self._symmetry.matching(settings.sector or ""):
                raise InputError(f"cannot resume {out}: its sector is {sector}, not {settings.sector}")
            ansatz = Projected(ansatz, self._symmetry, sector)
        # Catches what no description shows, such as a changed core Hamiltonian.
        state = _span(ansatz, ansatz.normalize(self._components_of(saved)))
        weights = saved.wavefunction.coefficients[: len(state)]
        energy = (np.vdot(weights, state.hamiltonian @ weights) / np.vdot(weights, state.overlap @ weights)).real
        if not abs(energy - saved.energy) < 1e-5 * ansatz.energy_scale:
            raise InputError(
                f"cannot resume {out}: the Hamiltonian differs (the saved state has energy {saved.energy:.8f} there, "
                f"{energy:.8f} here)"
            )

    def _is_finished(self, saved: Result) -> bool:
        settings = self._settings
        return (
            saved.converged
            and all(
                saved.settings.get(name) == getattr(settings, name)
                for name in ("components", "method", "tolerance", "rounds")
            )
            and (saved.extrapolation is not None or not settings.extrapolate)
            and ("gradient" in saved.properties or not settings.gradient)
        )
