"""Preconditioned L-BFGS over normalised components, for a batch of independent problems at once."""

from collections.abc import Callable

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.native import call
from nomagic.solver.core import Manifold
from nomagic.solver.optimise.line_search import WolfeSearch

Objective = Callable[[Array], tuple[Array, Array]]  # components -> (a value for each problem, gradient)
Preconditioner = Callable[[Array, Array], Array]  # (components, gradient) -> about the Newton step, negated

_LONGEST_MOVE = 0.5  # radians for one component in one step


class Minimizer:
    """Holds `components` (N, P), split evenly among the problems, and their `values` and `gradient`.

    A step moves along a tangent and normalises. Past steps are reused at the new point by projection, so no
    coordinates need re-centring. The preconditioner is applied once a step, to the new gradient; what it does to the
    changes of the gradient follows by subtraction.
    """

    def __init__(self, ansatz: Manifold, objective: Objective, components: Array, memory: int) -> None:
        self._ansatz, self._objective = ansatz, objective
        self.components = components.copy()
        self.values, gradient = objective(components)
        self.gradient = np.ascontiguousarray(gradient, dtype=components.dtype)
        problems = len(self.values)
        #: Steps, changes of the gradient, and those changes preconditioned.
        self._history = np.empty((problems, memory, 3, self._flat(self.components).shape[1]))
        self._curvatures = np.empty((problems, memory))
        self._stored = np.zeros(problems, dtype=np.int64)
        self._direction = np.zeros(self._history[:, 0, 0].shape)
        self._searches: dict[int, WolfeSearch] = {}
        self._precondition: Preconditioner | None = None
        self._descent = np.empty_like(self._direction)  # the preconditioned gradient
        #: Problems on which not even the preconditioned gradient leads downhill: minima, to working precision.
        self.stalled = np.zeros(problems, dtype=bool)

    def advance(self, precondition: Preconditioner, noise: float = 0.0) -> Array:
        """Evaluate the objective once. Its values may be off by `noise`. Returns a mask of the problems that moved."""
        if precondition is not self._precondition:
            self._precondition, self._descent = precondition, self._flat(precondition(self.components, self.gradient))
        if waiting := [problem for problem in np.flatnonzero(~self.stalled).tolist() if problem not in self._searches]:
            self._start_searches(waiting)
        moved = np.zeros_like(self.stalled)
        if not self._searches:
            return moved
        lengths = np.array([self._searches[p].step if p in self._searches else 0.0 for p in range(len(moved))])
        steps = lengths[:, None] * self._direction
        trial = self._ansatz.normalize(self.components + self._shaped(steps))
        values, gradient = self._objective(trial)
        slopes = np.vecdot(self._flat(gradient), self._direction)
        for problem, search in list(self._searches.items()):
            moved[problem] = search.accepts(float(values[problem]) - noise, float(slopes[problem]))
            if moved[problem] or search.failed:
                del self._searches[problem]
                if not moved[problem]:
                    self._restart(problem)
        if moved.any():
            new, descent = self._flat(gradient), self._flat(precondition(trial, gradient))
            changes, preconditioned = new - self._flat(self.gradient), descent - self._descent
            curvatures = np.vecdot(steps, changes)
            useful = np.flatnonzero(moved & (curvatures > 1e-100))
            slots = self._stored[useful] % self._curvatures.shape[1]
            for part, vectors in enumerate((steps, changes, preconditioned)):
                self._history[useful, slots, part] = vectors[useful]
            self._curvatures[useful, slots] = curvatures[useful]
            self._stored[useful] += 1
            self._flat(self.components)[moved], self._flat(self.gradient)[moved] = self._flat(trial)[moved], new[moved]
            self._descent[moved], self.values[moved] = descent[moved], values[moved]
        return moved

    def _flat(self, array: Array) -> Array:
        return np.ascontiguousarray(array).view(float).reshape(len(self.values), -1)

    def _shaped(self, flat: Array) -> Array:
        return flat.view(self.components.dtype).reshape(self.components.shape)

    def _restart(self, problem: int) -> None:
        self.stalled[problem] = self._stored[problem] == 0
        self._stored[problem] = 0

    def _start_searches(self, problems: list[int]) -> None:
        gradient, newton = self._flat(self.gradient), self._descent.copy()
        (count, memory), past = self._curvatures.shape, (self._history, self._curvatures, self._stored)
        call("two_loops", count, memory, len(newton[0]), gradient.copy(), newton, *past, np.empty(memory))
        direction = self._ansatz.tangent(self.components, self._shaped(-newton))
        flat = self._flat(direction)
        slopes = np.vecdot(flat, gradient)
        moves = np.sqrt(np.vecdot(direction, direction).real.reshape(len(flat), -1).max(axis=1))
        for problem in problems:
            if slopes[problem] < -1e-16 * abs(self.values[problem]) and moves[problem] > 1e-13:
                self._direction[problem] = flat[problem]
                longest = _LONGEST_MOVE / float(moves[problem])
                self._searches[problem] = WolfeSearch(float(self.values[problem]), float(slopes[problem]), longest)
            else:
                self._restart(problem)
