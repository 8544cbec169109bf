"""Preconditioned L-BFGS over normalised components, for a batch of independent problems at once."""

from collections.abc import Callable

import numpy as np

from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.solver.line_search import WolfeSearch
from nomagic.solver.protocol import Ansatz

Objective = Callable[[Array], tuple[Array, Array]]  # components -> (a value for each problem, gradient)
Preconditioner = Callable[[Array, Array], Array]  # (components, gradient) -> about the Newton step, negated

_LONGEST_MOVE = 0.5  # radians for one component in one step


class Minimizer:
    """Holds `components` (N, P), split evenly among the problems, and their `values` and `gradient`.

    A step moves along a tangent and normalises. Past steps are reused at the new point by projection, so no
    coordinates need re-centring, and the preconditioner may change at any time.
    """

    def __init__(self, ansatz: Ansatz, objective: Objective, components: Array, memory: int) -> None:
        self._ansatz, self._objective = ansatz, objective
        self.components = components.copy()
        self.values, self.gradient = objective(components)
        problems = len(self.values)
        shape = (problems, memory, self._flat(self.components).shape[1])
        self._steps, self._changes = np.empty(shape), np.empty(shape)
        self._curvatures = np.empty((problems, memory))
        self._stored = np.zeros(problems, dtype=np.intp)
        self._latest_change = np.zeros_like(components)
        self._direction = np.zeros_like(components)
        self._searches: dict[int, WolfeSearch] = {}
        #: Problems on which not even the preconditioned gradient leads downhill: minima, to working precision.
        self.stalled = np.zeros(problems, dtype=bool)

    def advance(self, precondition: Preconditioner) -> Array:
        """Evaluate the objective once. Returns a mask of the problems that moved."""
        if waiting := [problem for problem in np.flatnonzero(~self.stalled).tolist() if problem not in self._searches]:
            self._start_searches(waiting, precondition)
        moved = np.zeros_like(self.stalled)
        if not self._searches:
            return moved
        lengths = np.array([self._searches[p].step if p in self._searches else 0.0 for p in range(len(moved))])
        direction = self._flat(self._direction)
        trial = self._ansatz.normalize(self.components + self._shaped(lengths[:, None] * direction))
        values, gradient = self._objective(trial)
        new, old, change = self._flat(gradient), self._flat(self.gradient), self._flat(self._latest_change)
        slopes = np.vecdot(new, direction)
        for problem, search in list(self._searches.items()):
            if search.accepts(float(values[problem]), float(slopes[problem])):
                self._remember(problem, lengths[problem] * direction[problem], new[problem] - old[problem], change)
                self._flat(self.components)[problem] = self._flat(trial)[problem]
                old[problem], self.values[problem], moved[problem] = new[problem], values[problem], True
                del self._searches[problem]
            elif search.failed:
                self._restart(problem)
                del self._searches[problem]
        return moved

    def _flat(self, array: Array) -> Array:
        return array.view(float).reshape(len(self.values), -1)

    def _shaped(self, flat: Array) -> Array:
        return flat.view(self.components.dtype).reshape(self.components.shape)

    def _restart(self, problem: int) -> None:
        self.stalled[problem] = self._stored[problem] == 0
        self._stored[problem] = 0

    def _remember(self, problem: int, step: Array, change: Array, latest_change: Array) -> None:
        curvature = step @ change
        if curvature > 1e-100:
            slot = self._stored[problem] % self._curvatures.shape[1]
            self._steps[problem, slot], self._changes[problem, slot] = step, change
            self._curvatures[problem, slot] = curvature
            latest_change[problem] = change
            self._stored[problem] += 1

    def _start_searches(self, problems: list[int], precondition: Preconditioner) -> None:
        history = (self._steps, self._changes, self._curvatures, self._stored, np.empty_like(self._curvatures))
        vector = self._flat(self.gradient).copy()
        _two_loop_half(vector, *history, True)
        vector = self._flat(precondition(self.components, self._shaped(vector)))
        stretched = self._flat(precondition(self.components, self._latest_change))
        sizes = np.vecdot(self._flat(self._latest_change), stretched)
        for problem in problems:
            if self._stored[problem] and sizes[problem] > 0:
                latest = (self._stored[problem] - 1) % self._curvatures.shape[1]
                vector[problem] *= self._curvatures[problem, latest] / sizes[problem]
        _two_loop_half(vector, *history, False)
        direction = self._ansatz.tangent(self.components, self._shaped(-vector))
        flat = self._flat(direction)
        slopes = np.vecdot(flat, self._flat(self.gradient))
        moves = np.linalg.norm(direction, axis=1).reshape(len(flat), -1).max(axis=1)
        for problem in problems:
            if slopes[problem] < -1e-16 * abs(self.values[problem]) and moves[problem] > 1e-13:
                self._flat(self._direction)[problem] = flat[problem]
                longest = _LONGEST_MOVE / float(moves[problem])
                self._searches[problem] = WolfeSearch(float(self.values[problem]), float(slopes[problem]), longest)
            else:
                self._restart(problem)


@compiled
def _two_loop_half(
    vectors: Array, steps: Array, changes: Array, curvatures: Array, stored: Array, weights: Array, first: bool
) -> None:
    """The first loop of the L-BFGS recursion (newest pair to oldest) or the second, in place."""
    problems, memory, size = steps.shape
    for problem in range(problems):
        count = min(stored[problem], memory)
        for turn in range(count):
            slot = (stored[problem] - 1 - turn if first else stored[problem] - count + turn) % memory
            vector = vectors[problem]
            probe, update = (steps, changes) if first else (changes, steps)
            weight = 0.0
            for x in range(size):
                weight += probe[problem, slot, x] * vector[x]
            weight /= curvatures[problem, slot]
            if first:
                weights[problem, slot] = weight
            else:
                weight -= weights[problem, slot]
            for x in range(size):
                vector[x] -= weight * update[problem, slot, x]
