"""From the eigenstates of one system to results: each is compressed, and has its exact level for an estimate."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.state import CIState
from nomagic.ansatz.determinants.spin.policy import target_multiplicity
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import Problem, System
from nomagic.errors import InputError
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.ground_state import with_verdict
from nomagic.results.state import Result
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import Extrapolation, VariancePoint
from nomagic.solver.exact.compression import SHORT, Compression, Goal
from nomagic.solver.exact.levels import LEAST_ERROR, USUAL_ERROR, Diagonaliser, Eigenstate
from nomagic.solver.run import Monitor, Notes, Stopped, StopReason
from nomagic.solver.settings import Settings
from nomagic.wording import counted

_BYTES_OF_THE_STATES = 3e8  # that long selections may take in all, with their images
_MOST_DETERMINANTS = 4096  # in a selection with its images. What is later asked of a state takes all their pairs.
_ROUGH = 1e-3  # an accuracy, in units of the energy scale


def sought_multiplicity(system: System, settings: Settings) -> int | None:
    """None for any."""
    return target_multiplicity(settings, system.integrals.electrons) if isinstance(system, Electrons) else None


class ExactSolver:
    """For the spin, the projectors and any sector of the `settings`, whose `project` must be settled."""

    def __init__(self, system: System, settings: Settings, monitor: Monitor) -> None:
        self.system, self.settings, self._monitor = system, settings, monitor
        self.workspace, self.space = system.dense_space(settings)
        self.multiplicity, scale = sought_multiplicity(system, settings), self.workspace.energy_scale
        self._error = float(np.clip((settings.target_error or np.inf) / 4, LEAST_ERROR * scale, USUAL_ERROR * scale))
        self.diagonaliser = Diagonaliser(self.space, self.workspace.symmetry, scale, self._error, monitor.check)

    def lowest_states(self, count: int, *, in_one_sector: bool) -> list[Eigenstate]:
        """Fewer if there are no more."""
        sought = count, [self.multiplicity], self.settings.sector
        states = self.diagonaliser.eigenstates(*sought, in_one_sector=in_one_sector)
        if not states:
            raise InputError(f"the sector {self.settings.sector} holds no state")
        self._monitor.tell("diagonalise", 0, states[0].level, True)
        return states

    def exact_levels(self, states: Sequence[Eigenstate], over_all_sectors: bool) -> list[float]:
        is_whole = over_all_sectors and not self.settings.sector
        return self.diagonaliser.true_levels(states) if is_whole else [state.level for state in states]

    def compress(
        self, states: Sequence[Eigenstate], levels: Sequence[float], lowest: float, goal: Goal, problem: Problem
    ) -> Result:
        """States of one sector as the roots of one result. `lowest` is the lowest level of their spin."""
        first, symmetry, settings = states[0], self.workspace.symmetry, self.settings
        notes, ansatz, projector = (
            Notes(multiplicity=self.multiplicity),
            self._ansatz,
            self.diagonaliser.projector(first),
        )
        if symmetry:
            notes |= Notes(symmetry.name or "none", first.sector, True, first.finer_sector or None)
            ansatz = symmetry.project_as(ansatz, notes)
        if settings.project_spin and self.multiplicity:
            projector = projector._replace(spin_basis=self.space.spin_basis(self.multiplicity))
        goal = replace(goal, longest=self._longest_selection(ansatz, goal))
        found = Compression(self.space, ansatz, projector, states, lowest, goal).run(self._monitor)
        if len(found.energies) < len(states):
            self._monitor.check()
            raise InputError(f"{counted(goal.most, 'component')} could not hold {len(states)} roots: allow more")
        wavefunctions = self.workspace.projected_states(ansatz, found.components, found.coefficients)
        size, energies = len(found.components), found.energies.tolist()
        self._monitor.tell("compress", size, energies[0], True)
        estimates = [
            Extrapolation((VariancePoint(size, energy, variance),), level, self._error + 4e-15 * abs(level))
            for energy, variance, level in zip(energies, found.variances.tolist(), levels, strict=True)
        ]
        exact = (self.space.exact_state(state.vector, state.multiplicity) for state in states)
        reason = self._monitor.stop_reason() if self._monitor.stop_reason and found.error > goal.accuracy else None
        properties = notes.to_dict() | self._properties(notes, len(wavefunctions[0]), len(states))
        return Result(
            tuple(energies),
            wavefunctions,
            size,
            reason is None,
            reason or StopReason.CONVERGED,
            0.0,
            found.history,
            properties,
            asdict(replace(settings, extrapolate=True)),
            problem,
            exact_states=tuple(state for state in exact if isinstance(state, CIState)),
        ).with_extrapolations(estimates)

    @cached_property
    def _ansatz(self) -> Assembly:
        return self.workspace.ansatz()

    def _longest_selection(self, ansatz: Assembly, goal: Goal) -> int:
        images = len(ansatz.with_images(self._one_component, np.ones((1, 1)))[0])
        with_images = _BYTES_OF_THE_STATES * goal.share / self._component_bytes
        if isinstance(self.system, Electrons):
            with_images = min(with_images, _MOST_DETERMINANTS)
        return min(goal.longest, max(SHORT, int(with_images / images)))

    @cached_property
    def _one_component(self) -> Array:
        return self._ansatz.start(np.random.default_rng(0))[:1]

    @cached_property
    def _component_bytes(self) -> int:
        """A determinant of a molecule holds its core too, over all the basis functions."""
        datasets = self.workspace.wavefunction(self._one_component, np.ones(1)).datasets()
        return sum(array.nbytes for name, array in datasets.items() if name in ("alpha", "beta", "components"))

    def _properties(self, notes: Notes, expanded: int, roots: int) -> Properties:
        symmetry, settings = self.workspace.symmetry, self.settings
        where = f"the named sector {settings.sector} alone" if settings.sector else "the whole space"
        spins = self.system.searched_spins(settings)
        search = f"exact diagonalisation of {where}{spins and f', for {spins},'} found no lower state"
        properties: Properties = {"solved_exactly": True, "lower_state_search": search, "near_ties": []}
        if settings.project:
            properties["expanded_components"] = expanded
        if settings.sector is not None:
            properties["named_sector"] = settings.sector
        if symmetry is not None and roots > 1:
            properties["other_sectors"] = [name for name in symmetry.sectors if name != notes.sector]
        return properties


def diagonalise_roots(system: System, settings: Settings, session: Session) -> Callable[[Goal], Result]:
    """Returns what compresses the lowest roots into a result like `Calculation`'s. Projected ones share a sector.

    Only this first step can be stopped without a result, so a job takes it for all its spins before the second.
    """
    solver = ExactSolver(system, settings, session.monitor())
    symmetry = solver.workspace.symmetry
    if len(states := solver.lowest_states(settings.roots, in_one_sector=True)) < settings.roots:
        raise InputError(f"{settings.roots} roots were asked for, but the space holds only {len(states)} states")
    levels = solver.exact_levels(states, over_all_sectors=settings.roots == 1 or not symmetry)

    def compress(goal: Goal) -> Result:
        result = solver.compress(states, levels, states[0].level, goal, system.problem().with_model(system.model))
        properties = result.properties | system.properties(result.best_states, np.array(levels))
        result = replace(result, properties=properties, seconds=session.seconds)
        system.warn_about(properties, settings)
        if settings.target_error is None:
            return result
        return with_verdict(result, settings.target_error, StopReason.NOTHING_LEFT)

    return compress


def solve_briefly(system: Electrons, settings: Settings, session: Session) -> Result | None:
    """For roots whose levels and exact states are all that matters. None if the job must end first."""
    size = settings.components
    try:
        return diagonalise_roots(system, settings, session)(
            Goal(_ROUGH * system.energy_scale, size, size, 1, 0.5, 0.5, 0)
        )
    except Stopped:
        return None
