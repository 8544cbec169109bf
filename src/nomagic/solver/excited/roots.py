"""States that each have components of their own. One is held orthogonal to those before it, which are lifted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nomagic.arrays import Array
from nomagic.solver import effort
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import VariancePoint, likely_drop
from nomagic.solver.estimate.second_order import second_order
from nomagic.solver.optimise.growth import PENALTY, Growth
from nomagic.solver.optimise.relaxation import converge, relax
from nomagic.solver.run import Monitor, Run
from nomagic.solver.search.deflation import Held, lifted
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

SAME_STATE = 0.5  # the squared overlap with which a state's earlier sizes still count as its own
_WORTHWHILE = 0.015  # of what a state lacks: the gain for which a few more steps are taken


@dataclass(frozen=True, eq=False)
class Root:
    """Σ_n coefficients[n] |components[n]>, with norm 1. Its `points` ascend in size, and end with itself."""

    components: Array
    coefficients: Array
    energy: float
    points: tuple[VariancePoint, ...]
    corrections: tuple[float | None, ...]
    #: For each point but the last, what its mixing with other roots had taken from its energy.
    shifts: tuple[float, ...]
    #: The size that it was last grown to. It has fewer components if no more were of use.
    size: int
    #: How far the states before it were raised.
    lift: float = 0.0
    #: Its weight in them, as they were then.
    last_leak: float = 0.0
    #: The product of the squared overlaps between its forms, one after another.
    constancy: float = 1.0

    def drop(self, ansatz: Assembly) -> float:
        return likely_drop(self.points[-1].variance, self.corrections[-1], ansatz)

    def leak(self, lower: Sequence["Root"], ansatz: Assembly) -> float:
        """Its weight in other roots."""
        return sum(self.likeness(other, ansatz) for other in lower)

    def likeness(self, other: "Root", ansatz: Assembly) -> float:
        """The squared overlap."""
        overlaps = ansatz.bras(self.components).elements(other.components).overlap
        return float(abs(np.vdot(self.coefficients, overlaps @ other.coefficients)) ** 2)


class Work(NamedTuple):
    """What is the same for all steps in one sector."""

    ansatz: Assembly
    #: Its `components` are the most that a root may have. They and the seed are set anew for each step.
    settings: Settings
    monitor: Monitor


class Above:
    """The part of a sector that is orthogonal to the `lower` roots."""

    def __init__(self, work: Work, lower: Sequence[Root], lift: float) -> None:
        self._work, self._count, self.lift = work, len(lower), lift
        self.ansatz, self._held, self.most = work.ansatz, None, work.settings.components
        if lower:
            components = np.concatenate([root.components for root in lower])
            columns = block_diag(*(root.coefficients[:, None] for root in lower))
            self._held = Held(work.ansatz, components, columns, np.array([root.energy for root in lower]))
            self.ansatz = lifted(work.ansatz, self._held, lift)

    def run(self, size: int) -> Run:
        return Run(self.ansatz, self._settings(size), self._work.monitor, ())

    def has_room_for(self, components: Array) -> bool:
        """Whether any of them has a part here. If many random ones have none, the sector holds no more states."""
        held = 0.0 if self._held is None else (abs(self._held.overlaps(components)) ** 2).sum(axis=0)
        return bool((self._work.ansatz.own_elements(components).overlap - held).max() > 1e-9)

    def grown(self, start: Root, size: int, shift: float) -> Root:
        """The estimate makes up for a loose relaxation, so that ends once it gains little beside the correction."""
        run = self.run(size)
        run.stage, growth = "grow", Growth(run)
        state = run.spanned_by(start.components, PENALTY * self.ansatz.energy_scale)
        state = growth.to_size(relax(run, state, effort.RELAXATION_STEPS) if len(state) >= size else state, size)
        lacking = start.drop(self._work.ansatz) * min(len(start.components) / len(state), 1.0)
        worthwhile = _WORTHWHILE * min(lacking, len(state) * growth.marginal_gain)
        run.stage, state = "relax", replace(state, penalty=max(state.penalty / 10, run.least_penalty(state.value)))
        if self.ansatz.has_cheap_pairs:
            state = converge(run, state, max(worthwhile, 100 * run.least_penalty(state.value)))[0]
        else:
            state = relax(run, state, effort.RELAXATION_STEPS, worthwhile, rounds=12)
        return self.measured(run, state, size, start, shift)

    def measured(self, run: Run, state: Subspace, size: int, earlier: Root | None = None, shift: float = 0.0) -> Root:
        """With its variance and correction, and the series of the `earlier` form of the same state."""
        energies, columns = run.final_states(state)
        components, coefficients, energy = state.components, columns[:, 0], float(energies[0])
        ansatz = self._work.ansatz
        check = partial(run.report, "correct", len(components), energy)
        variance, correction = second_order(ansatz, components, coefficients, energy, True, check, excited=True)
        point = VariancePoint(len(components), energy, variance)
        leak = 0.0 if self._held is None else float(np.linalg.norm(self._held.overlaps(components) @ coefficients) ** 2)
        root = Root(components, coefficients, energy, (point,), (correction,), (), size, self.lift, leak)
        if earlier is None or (likeness := root.likeness(earlier, ansatz)) < SAME_STATE:
            return root
        count = sum(own.components < len(components) for own in earlier.points)
        points, corrections = (*earlier.points[:count], point), (*earlier.corrections[:count], correction)
        shifts, constancy = (*earlier.shifts, shift)[:count], earlier.constancy * likeness
        return replace(root, points=points, corrections=corrections, shifts=shifts, constancy=constancy)

    def _settings(self, size: int) -> Settings:
        settings = self._work.settings
        seed = int(np.random.SeedSequence([settings.seed, self._count, size]).generate_state(1)[0])
        return replace(settings, components=size, seed=seed)
