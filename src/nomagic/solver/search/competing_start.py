"""A small state that may lead lower than the one in hand, and how far below that one it could still end."""

import math
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import VariancePoint, drift, extrapolate, rough_drop
from nomagic.solver.estimate.second_order import second_order
from nomagic.solver.optimise.growth import Growth
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Run
from nomagic.solver.search.deflation import Held
from nomagic.solver.subspace import Subspace

LEAST_TO_EXTRAPOLATE = 8  # components
_SETTLING_STEPS = 10
_LIKE_THE_GOAL = 1.4  # a rival may lack so many times what the state in hand did at its size
_ALIKE_DENOMINATORS, _OF_A_LIKE_DROP = 1.25, 0.1
_COLLAPSED = 0.05  # a rival with less weight outside the held states has found nothing but them
# In units of the energy scale: a difference that does not count; a gap under which states mix unseen by the
# second-order correction; and the least gap for which that correction allows.
_NEGLIGIBLE, _CROWDED, SEEN_GAP = 1e-7, 0.02, 0.25
# The same: the splitting of levels under which a series cannot see their mixing, and the spread of H in an eigenstate.
_FINEST, _SHARP = 2e-5, 1e-3


class Level(NamedTuple):
    """A state's variational energy, and the estimate of the exact one that it leads to."""

    energy: float
    estimate: float
    error: float
    variance: float = 0.0
    #: As `extrapolation.drift` gives it.
    drift: float = 0.0
    #: −E₂, if the estimate follows that.
    correction: float = 0.0


class Sector(NamedTuple):
    name: str
    ansatz: Assembly
    #: Those states in hand that lie in it.
    held: Held | None
    #: The root that a rival must beat, and its level.
    root: int
    goal: Level
    #: How far the state in hand still was from its estimate, at some of its sizes. A rival may be as far from its own.
    shortfalls: dict[int, float]
    #: If it is only a part of the sector of that name: its finer labels.
    part: str = ""


class CompetingStart:
    """The ansatz of its `run` has the sector's held states raised by `lift`. Its `level` is orthogonal to them."""

    def __init__(self, sector: Sector, run: Run, state: Subspace, lift: float) -> None:
        self.sector, self.state, self._run, self._lift, self._growth = sector, state, run, lift, Growth(run)
        self._scale = run.ansatz.energy_scale
        #: How far below the goal's estimate an energy may lie without contradicting it.
        self.margin = max(sector.goal.error, _NEGLIGIBLE * self._scale)
        self._points: list[VariancePoint] = []
        self._corrections: list[float | None] = []
        self._measure()

    def __len__(self) -> int:
        return len(self.state)

    def grow(self, size: int) -> None:
        self.state = relax(self._run, self._growth.to_size(self.state, size), _SETTLING_STEPS)
        self._measure()

    @property
    def exhausted(self) -> bool:
        return self._growth.exhausted

    @property
    def gap(self) -> float:
        """Between the two estimates."""
        return self.level.estimate - self.sector.goal.estimate

    def lowering(self, errors: float) -> float:
        """How far below the goal's estimate the exact energy lies, if this one's is too high by so many `errors`."""
        gap = self.gap - errors * self.level.error
        return _repulsion(gap, self._coupling) - self._coupling**2 / max(gap, SEEN_GAP * self._scale)

    @property
    def mixing(self) -> float:
        """The part of the `lowering` that the two states owe to their coupling."""
        return self.lowering(0) - max(-self.gap, 0.0)

    @property
    def crowding(self) -> float:
        """Where one state of the goal's sector lies close, others do, and the goal may be a mixture of them.

        Its estimate is then only as good as it is steady, or as Temple's bound makes it.
        """
        goal, gap = self.sector.goal, self.gap - self.level.error
        if self.sector.held is None or gap > _CROWDED * self._scale:
            return 0.0
        unseen = min(abs(self.gap) / 10, _FINEST * self._scale)  # a mixture that fine does not show in the drift
        return min(max(goal.drift, unseen), goal.variance / max(gap, _NEGLIGIBLE * self._scale))

    @property
    def is_eigenstate(self) -> bool:
        return self._spread < _SHARP * self._scale

    @property
    def _spread(self) -> float:
        return math.sqrt(self._points[-1].variance) if self._points else 0.0

    @property
    def room(self) -> float:
        """The least that the goal's uncertainty must be, for this rival's sake."""
        return max(self.lowering(1), self.crowding)

    @property
    def joint_energy(self) -> float:
        """The variational energy of the best combination with the goal's state."""
        energy = self.sector.goal.energy
        return energy - _repulsion(self.level.energy - energy, self._coupling)

    def likeness(self, other: "CompetingStart") -> float:
        overlaps = self.sector.ansatz.bras(self.state.components).elements(other.state.components).overlap
        return float(abs(np.vdot(self._coefficients, overlaps @ other._coefficients)) ** 2)

    def _measure(self) -> None:
        components, held, (energies, columns) = (
            self.state.components,
            self.sector.held,
            self._run.final_states(self.state),
        )
        self._coefficients, self._coupling, outside = columns[:, 0], 0.0, 1.0
        # A penalty on the spin counts, since the state is wanted without what it penalises.
        level = float(np.vdot(self._coefficients, self.state.hamiltonian @ self._coefficients).real)
        if held is not None:
            overlaps = held.overlaps(components) @ self._coefficients
            couplings, weights = held.couplings(components) @ self._coefficients, abs(overlaps) ** 2
            if (outside := 1 - weights.sum()) < _COLLAPSED:
                self.level = Level(self.sector.goal.energy + self._lift, self.sector.goal.energy + self._lift, 0.0)
                return
            level -= weights @ (held.energies + self._lift) + 2 * np.vdot(overlaps, couplings).real
            level, self._coupling = level / outside, float(np.linalg.norm(couplings)) / math.sqrt(outside)
        drop, error = self._drop(components, float(energies[0]))
        shortfall, most = self.sector.shortfalls.get(len(self), 0.0), 3 * drop
        if (alike := self._drop_like_the_goal()) is not None:
            (drop, error), shortfall = alike, 0.0
        if self._run.ansatz.has_cheap_pairs:  # among crowded levels, a state gains in the first order
            most = max(most, 4 * self._spread)
        error = max(error, min(_LIKE_THE_GOAL * shortfall - drop, most) / 2)
        self.level = Level(float(level), float(level - drop / outside), float(error / outside))

    def _drop_like_the_goal(self) -> tuple[float, float] | None:
        """In a large space, a rival whose residual lies where the goal's does has the goal's slope.

        That slope may be far from the usual one, and its error then cancels in the gap. Without this, an equivalent
        arrangement of spins would have to grow as large as the goal before it could be dismissed.
        """
        goal, corrections = self.sector.goal, [-(own or 0.0) for own in self._corrections[-2:]]
        if not (
            self._run.ansatz.single_precision
            and len(self) >= LEAST_TO_EXTRAPOLATE
            and goal.correction
            and all(corrections)
        ):
            return None
        denominators = self._points[-1].variance / corrections[-1], goal.variance / goal.correction
        if len(corrections) < 2 or max(denominators) > _ALIKE_DENOMINATORS * min(denominators):
            return None
        drops = [(goal.energy - goal.estimate) * own / goal.correction for own in corrections]
        before, now = (point.energy - drop for point, drop in zip(self._points[-2:], drops, strict=True))
        return drops[-1], max(_OF_A_LIKE_DROP * drops[-1], abs(before - now) / 2)

    def _drop(self, components: Array, energy: float) -> tuple[float, float]:
        """From `energy` to the exact level that it leads to, and the uncertainty of that."""
        ansatz, points = self._run.ansatz.unsteered or self._run.ansatz, self._points
        if ansatz.residual_overlaps is None:  # a user's own kind, of which only the energies tell
            points.append(VariancePoint(len(components), energy, math.nan))
            gain = max(points[-2].energy - energy, 0.0) if len(points) > 1 else self._scale
            return (0.0, 0.0) if self.exhausted else (gain / 2, gain)
        variance, correction = second_order(ansatz, components, self._coefficients, energy, single_precision=True)
        points.append(VariancePoint(len(components), energy, variance))
        self._corrections.append(correction)
        drop, error = rough_drop(variance, correction, ansatz)
        if ansatz.has_cheap_pairs:  # caution costs little
            error = max(error, drop / 2)
        if len(components) >= LEAST_TO_EXTRAPOLATE:
            found = extrapolate(points[-3:], self._corrections[-3:], ansatz)
            if found.energy is not None and found.error is not None:
                drop, error = energy - found.energy, found.error
        return drop, max(error, drift(points, self._corrections, ansatz) / 2 * (len(points) > 1))


def _repulsion(gap: float, coupling: float) -> float:
    """How far the lower of two coupled levels lies under the first, if the second is `gap` above that."""
    return math.hypot(gap / 2, coupling) - gap / 2
