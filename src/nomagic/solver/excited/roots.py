"""Roots that share no components. A level shift on those before it keeps each one orthogonal to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nomagic.aliases import Array
from nomagic.solver import effort
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import VariancePoint, guess_drop
from nomagic.solver.estimate.second_order import second_order
from nomagic.solver.optimise.growth import Growth
from nomagic.solver.optimise.relaxation import converge, relax
from nomagic.solver.run import Monitor, Run
from nomagic.solver.search.deflation import KnownStates, deflate
from nomagic.solver.settings import Settings
from nomagic.solver.subspace import Subspace

SAME_STATE = 0.5  # the squared overlap with which a state's earlier sizes still count as the same state
_WORTHWHILE = 0.015  # of what a state lacks: the gain for which a few more steps are taken


@dataclass(frozen=True, eq=False)
class Root:
    """Σ_n coefficients[n] |components[n]>, with norm 1. Its `points` ascend in size, and end with itself."""

    components: Array  # (N, P)
    coefficients: Array  # (N,)
    energy: float
    points: tuple[VariancePoint, ...]
    corrections: tuple[float | None, ...]
    #: For each point but the last, what its mixing with other roots had taken from its energy.
    shifts: tuple[float, ...]
    #: The size that it was last grown to. It has fewer components if no more were of use.
    size: int
    #: How far the states before it were raised.
    level_shift: float = 0.0
    #: Its weight in them, as they were then.
    last_leak: float = 0.0
    #: The product of the squared overlaps between its forms, one after another.
    continuity: float = 1.0

    def leak(self, lower: Sequence["Root"], ansatz: Assembly) -> float:
        """Its weight in other roots: Σ_k |<Ψ|Ψ_k>|²."""
        return sum(self.fidelity(other, ansatz) for other in lower)

    def fidelity(self, other: "Root", ansatz: Assembly) -> float:
        """The squared overlap."""
        overlaps = ansatz.bras(self.components).elements(other.components).overlap
        return float(abs(np.vdot(self.coefficients, overlaps @ other.coefficients)) ** 2)


class SectorContext(NamedTuple):
    """What is the same for all steps in one sector."""

    ansatz: Assembly
    #: Its `components` are the most that a root may have. They and the seed are set anew for each step.
    settings: Settings
    monitor: Monitor


class DeflatedSector:
    """The part of a sector that is orthogonal to the `lower` roots."""

    def __init__(self, work: SectorContext, lower: Sequence[Root], level_shift: float) -> None:
        self._work, self._count, self.level_shift = work, len(lower), level_shift
        self.ansatz, self._known, self.most = work.ansatz, None, work.settings.components
        if lower:
            components = np.concatenate([root.components for root in lower])
            columns = block_diag(*(root.coefficients[:, None] for root in lower))
            self._known = KnownStates(work.ansatz, components, columns, np.array([root.energy for root in lower]))
            self.ansatz = deflate(work.ansatz, self._known, level_shift)

    def new_run(self, size: int) -> Run:
        seed = int(np.random.SeedSequence([self._work.settings.seed, self._count, size]).generate_state(1)[0])
        return Run(self.ansatz, replace(self._work.settings, components=size, seed=seed), self._work.monitor, ())

    def has_room_for(self, components: Array) -> bool:
        """Whether any of them has a part here. If many random ones have none, the sector holds no more states."""
        known = 0.0 if self._known is None else (abs(self._known.overlaps(components)) ** 2).sum(axis=0)
        return bool((self._work.ansatz.diagonal_elements(components).overlap - known).max() > 1e-9)

    def grow(self, start: Root, size: int, shift: float) -> Root:
        """The estimate makes up for a loose relaxation, so that ends once it gains little beside the correction."""
        run = self.new_run(size)
        run.stage, growth = "grow", Growth(run)
        state = run.spanned_by(start.components, self.ansatz.penalty)
        state = growth.to_size(relax(run, state, effort.RELAXATION_STEPS) if len(state) >= size else state, size)
        drop = guess_drop(start.points[-1].variance, start.corrections[-1], self._work.ansatz).size
        lacking = drop * min(len(start.components) / len(state), 1.0)
        worthwhile = _WORTHWHILE * min(lacking, len(state) * growth.marginal_gain)
        run.stage, state = "relax", replace(state, penalty=max(state.penalty / 10, run.least_penalty(state.value)))
        if self.ansatz.has_cheap_pairs:
            state = converge(run, state, max(worthwhile, 100 * run.least_penalty(state.value)))[0]
        else:
            state = relax(run, state, effort.RELAXATION_STEPS, worthwhile, rounds=12)
        return self.measure(run, state, size, start, shift)

    def measure(self, run: Run, state: Subspace, size: int, earlier: Root | None = None, shift: float = 0.0) -> Root:
        """With its variance and correction, and the series of the `earlier` form of the same state."""
        energies, columns = run.final_states(state)
        components, coefficients, energy = state.components, columns[:, 0], float(energies[0])
        ansatz = self._work.ansatz
        check = partial(run.report, "correct", len(components), energy)
        variance, correction, _ = second_order(ansatz, components, coefficients, energy, True, check, excited=True)
        point = VariancePoint(len(components), energy, variance)
        leak = float(np.linalg.norm(self._known.overlaps(components) @ coefficients) ** 2) if self._known else 0.0
        root = Root(components, coefficients, energy, (point,), (correction,), (), size, self.level_shift, leak)
        if earlier is None or (fidelity := root.fidelity(earlier, ansatz)) < SAME_STATE:
            return root
        count = sum(before.components < len(components) for before in earlier.points)
        points, corrections = (*earlier.points[:count], point), (*earlier.corrections[:count], correction)
        shifts, continuity = (*earlier.shifts, shift)[:count], earlier.continuity * fidelity
        return replace(root, points=points, corrections=corrections, shifts=shifts, continuity=continuity)
