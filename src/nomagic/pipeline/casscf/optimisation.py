"""CASSCF: the orbitals in which some states have their lowest mean energy.

The states and the orbitals relax in turn, each state from where it was. That alone converges only linearly, so the
turns of the orbitals are extrapolated by Anderson's method.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.arrays import Array
from nomagic.chemistry.active.densities import Densities, densities_of, over_active, with_core
from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.rotation import Descent, InOrbitals
from nomagic.chemistry.active.space import ActiveSpace, bare_system
from nomagic.diagnostics import warn
from nomagic.errors import NomagicWarning
from nomagic.pipeline.casscf.goal import Goal
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.ground_state import Calculation
from nomagic.results.state import Result
from nomagic.solver.run import Progress, Stopped
from nomagic.solver.settings import Settings

_MOST_STEPS, _MEMORY = 100, 6
_RELAXATION = 40  # evaluations of a state after each turn
# For the gain of a turn: in hartree, and as a share of the energy. Gaps are first order in the orbitals' error.
_TOLERANCE, _ROUNDING = 2e-11, 5e-14
# A state that is not exact keeps creeping. The orbitals are done when a turn gains only this share of what that does.
_BESIDE_THE_STATES, _LOOSEST = 0.02, 1e-5
_LARGEST_LEAP, _KICK = 0.5, 0.3  # radians
_SMALL_SPACE = 12
_SAME_DENSITY, _SAME_SPACE = 0.1, 0.5


#: Told the orbitals after each turn, and the states over the active ones.
Improved = Callable[[Orbitals, Sequence[Result]], None]


class Optimisation:
    def __init__(
        self,
        system: ActiveSpace,
        goal: Goal,
        session: Session,
        improved: Improved = lambda *_: None,
    ) -> None:
        self._system, self._goal, self._session, self._improved = system, goal, session, improved
        adapted = system.adapted() if any(own.project for own in goal.settings) else system
        self._group, self._whole = adapted.point_group, system.whole
        self._orbitals = replace(system.orbitals, active=adapted.space.active[0])
        occupied = np.hstack([self._orbitals.core, self._orbitals.active])
        everything = np.hstack([occupied, self._whole.others(occupied)])
        self._hamiltonian = InOrbitals(self._whole, everything, self._orbitals.core.shape[1], system.integrals.size)
        self._operations: list[Array] = []
        #: The latest, over the active orbitals.
        self.states: Sequence[Result] = ()

    def expected_gain(self, states: Sequence[Result]) -> float:
        """Of turning the orbitals, for these states of the system."""
        return self._descent([self._bare(own) for own in states]).expected_gain

    def run(self, starts: Sequence[Result] | None = None, given: Any = None) -> tuple[Orbitals, list[Result]]:
        """The orbitals, and the states in them. `starts` are states of the system, one for each of the settings.

        Without them, each state grows from the user's `given` start, or from the system's own.
        """
        states = [
            self._bare(self._solved(self._system, settings, starts[at] if starts else None, given, is_first=True))
            for at, settings in enumerate(self._goal.settings)
        ]
        history: list[tuple[Array, Array]] = []
        position, bound, is_done = np.zeros((self._hamiltonian.orbitals.shape[1],) * 2), np.inf, False
        tolerance, is_slight = max(_TOLERANCE, _ROUNDING * abs(mean_energy(states))), False
        # Beside a target, the error of a gap is to be as small as that of an energy.
        slight = min(target / 100, 10 * target**2) if (target := self._goal.target) else 0.0
        try:
            for _ in range(_MOST_STEPS):
                descent = self._descent(states)
                self._report(descent.energy, states)
                step = descent.step(self._check)
                creep = bound - descent.energy if history else 0.0
                # An extrapolation that lands well looks like creep, but not twice in a row.
                was_slight, is_slight = is_slight, step.gain < max(min(_BESIDE_THE_STATES * creep, _LOOSEST), slight)
                if is_done := step.gain < tolerance or (was_slight and is_slight):
                    break
                history = [*history[1 - _MEMORY :], (position, step.turn)]
                turn, bound = _extrapolated(history, descent), step.energy
                after = step.after if turn is step.turn else self._hamiltonian.turned(turn)
                relaxed = self._relaxed(after, states)
                if turn is not step.turn and mean_energy(relaxed) > bound + tolerance:
                    history, turn, after = history[-1:], step.turn, step.after
                    relaxed = self._relaxed(after, states)
                position, states = position + turn, relaxed
                self._move_to(after, states)
        except Stopped:
            pass
        orbitals = self._ending(is_done)
        self.states = states
        self._improved(orbitals.noting(stage="optimising") if orbitals.origin.is_guess else orbitals, states)
        return orbitals, [self._placed(own, self._hamiltonian) for own in states]

    def off_a_saddle(self) -> tuple[Orbitals, bool] | None:
        """After a run: orbitals that may lead lower, and whether the energy curves down towards them.

        The states' own response softens a turn further, so in a small space it is tried even if it curves up.
        """
        softest = self._descent(self.states, is_free=True).softest(self._check)
        if softest is None or not (softest[1] or self._system.integrals.size <= _SMALL_SPACE):
            return None
        return self._orbitals_of(self._hamiltonian.turned(_KICK * softest[0])), softest[1]

    def _orbitals_of(self, hamiltonian: InOrbitals) -> Orbitals:
        core, active = (hamiltonian.orbitals[:, own] for own in (hamiltonian.core, hamiltonian.active))
        return replace(self._orbitals, core=core, active=active)

    def _ending(self, is_done: bool) -> Orbitals:
        if not is_done and not self._session.stopper.reason():
            warn(f"the orbitals did not converge in {_MOST_STEPS} steps")
        overlaps = self._system.orbitals.active.T @ self._whole.metric @ self._orbitals.active
        if not self._orbitals.origin.is_guess and (lost := int((np.linalg.svdvals(overlaps) < _SAME_SPACE).sum())):
            message = f"the optimisation exchanged {lost} of the active orbitals for others: see what they are made of"
            warn(message)
        return self._orbitals.noting(stage="optimised" if is_done else "optimising")

    def _move_to(self, hamiltonian: InOrbitals, states: Sequence[Result]) -> None:
        self._hamiltonian, moved = hamiltonian, self._orbitals_of(hamiltonian)
        self._orbitals = moved.noting(stage="optimising", steps=moved.origin.steps + 1)
        self._improved(self._orbitals, states)

    def _descent(self, states: Sequence[Result], is_free: bool = False) -> Descent:
        system = self._system_in(self._hamiltonian)
        each = [
            densities_of(system, self._placed(own, self._hamiltonian), root)
            for own in states
            for root in range(len(own.energies))
        ]
        densities = Densities(*(np.mean(parts, axis=0) for parts in zip(*each, strict=True)))
        self._operations = self._operations or self._symmetries(densities.one)
        return Descent(self._hamiltonian, densities, [np.eye(len(self._whole.metric))] if is_free else self._operations)

    def _symmetries(self, density: Array) -> list[Array]:
        """Those of the space that the states share. A state of a degenerate level has fewer."""
        active, operations = self._orbitals.active, self._orbitals.symmetries(self._whole)
        turns = (active.T @ self._whole.metric @ own @ active for own in operations)
        changes = [np.linalg.norm(turn @ density @ turn.T - density, 2) for turn in turns]
        return [
            own
            for own, change in zip(operations, changes, strict=True)
            if self._goal.is_symmetric or change < _SAME_DENSITY
        ]

    def _relaxed(self, hamiltonian: InOrbitals, states: Sequence[Result]) -> list[Result]:
        system, found = self._system_in(hamiltonian), []
        for settings, state in zip(self._goal.settings, states, strict=True):
            brief = replace(
                settings, components=state.components, max_iterations=_RELAXATION, tolerance=10 * _TOLERANCE
            )
            relaxed = self._solved(system, brief, self._placed(state, hamiltonian))
            found.append(replace(self._bare(relaxed, hamiltonian), settings=state.settings))
            self._check()
        return found

    def _solved(
        self, system: Electrons, settings: Settings, start: Result | None, given: Any = None, is_first: bool = False
    ) -> Result:
        if start is not None:
            settings = replace(settings, components=max(settings.components, start.components), rounds=0, search=False)
        name = "orbitals" + f", 2S+1 = {settings.multiplicity}" * (len(self._goal.settings) > 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NomagicWarning)  # the last states speak for themselves
            part = self._session.part(name if is_first else None)
            return Calculation(system, settings, part, by_default=True).run(start or given)

    def _system_in(self, hamiltonian: InOrbitals) -> Electrons:
        integrals = hamiltonian.integrals(self._system.integrals.electrons)
        return bare_system(integrals, self._space(hamiltonian), self._group)

    def _space(self, hamiltonian: InOrbitals) -> OrbitalSpace:
        return self._orbitals_of(hamiltonian).space(self._whole.metric)

    def _bare(self, result: Result, hamiltonian: InOrbitals | None = None) -> Result:
        space = self._space(hamiltonian or self._hamiltonian)
        return replace(result, wavefunctions=tuple(over_active(own, space) for own in result.wavefunctions))

    def _placed(self, result: Result, hamiltonian: InOrbitals) -> Result:
        return with_core(result, self._space(hamiltonian))

    def _check(self) -> None:
        if reason := self._session.stopper.reason():
            raise Stopped(reason)

    def _report(self, energy: float, states: Sequence[Result]) -> None:
        if self._session.progress:
            stage, size = f"orbitals, step {self._orbitals.origin.steps}", max(own.components for own in states)
            self._session.progress(Progress(stage, size, energy, self._session.seconds, True))
        self._check()


def mean_energy(states: Sequence[Result]) -> float:
    return float(np.mean([energy for own in states for energy in own.energies]))


def _extrapolated(history: Sequence[tuple[Array, Array]], descent: Descent) -> Array:
    """From past positions and the turns that were found there: the turn from the last to where none would be."""
    (position, turn), earlier = history[-1], history[:-1]
    if not earlier:
        return turn
    differences = np.array([descent.lengths(own - turn) for _, own in earlier])
    weights = np.linalg.lstsq(differences.T, -descent.lengths(turn), rcond=1e-4)[0]
    leap = turn + sum(weight * (at + own - position - turn) for weight, (at, own) in zip(weights, earlier, strict=True))
    if descent.lengths(leap) @ descent.lengths(turn) <= 0:  # towards a saddle, from which the turns lead away
        return 2 * turn
    return leap * min(1.0, _LARGEST_LEAP / abs(leap).max())
