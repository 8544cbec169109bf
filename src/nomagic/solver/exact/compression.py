"""Compress exact eigenvectors into a short sum of components, by matching pursuit.

Members of an orthogonal basis cost next to nothing to choose, and serve if few are enough. Otherwise non-orthogonal
components are grown, as in any run, but under H − μ Σ |ψ><ψ|, which makes the known states ψ the lowest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.exact.levels import Eigenstate
from nomagic.solver.exact.sectors import DenseProjector
from nomagic.solver.exact.selection import Selection
from nomagic.solver.exact.space import DenseSpace, Factors
from nomagic.solver.run import HistoryEntry, Monitor, Progress, StopReason
from nomagic.solver.search.deflation import deflate
from nomagic.solver.settings import Settings
from nomagic.solver.stages import find_states
from nomagic.solver.subspace import Subspace, eigenstates, hermitian

#: A sum of so many components is short enough.
SHORT = 32
_FIRST_SIZE, _FEWEST_STEPS, _CLEARLY = 8, 40, 4
# The seconds of a step of relaxation on a nominal machine, with its share of the pursuit: the part that is fixed, and
# that of a floating-point operation in the pairs and in the overlaps with a vector.
_STEP, _PAIR_OPERATION, _DENSE_OPERATION = 5e-3, 5e-10, 1e-9
_COSTLY_OVERLAP = 400


@dataclass(frozen=True)
class Goal:
    """The state is to lie within `accuracy` of its level, and to lack no more than that share of the energy scale."""

    accuracy: float
    #: The most components: of a grown sum, and of a selection.
    most: int
    longest: int
    #: Its part of all the states of the job.
    share: float
    #: For growth, on the nominal machine: usually, and if no selection could reach the accuracy.
    seconds: float
    most_seconds: float
    seed: int


class Compressed(NamedTuple):
    """State k is P Σ_n coefficients[n, k] |components[n]>, with norm 1."""

    components: Array
    coefficients: Array
    energies: Array
    variances: Array
    #: What is compared with the accuracy.
    error: float
    history: tuple[HistoryEntry, ...] = ()


class _Signal:
    """Exact states, as deflation takes them. They lie within the projector, so their overlaps need no images."""

    def __init__(self, space: DenseSpace, vectors: Array) -> None:
        self._space, self._vectors = space, vectors.conj()
        self._last: tuple[Array, Factors, Array, Array] | None = None

    def overlaps(self, kets: Array) -> Array:
        factors, _, halves = self._contract(kets)
        return (halves * factors.right).sum(axis=2)

    def gradient(self, kets: Array, of_overlaps: Array) -> Array:
        factors, matrices, halves = self._contract(kets)
        weights = of_overlaps[:, :, None]
        return factors.pull_back((weights * (factors.right @ matrices.mT)).sum(axis=0), (weights * halves).sum(axis=0))

    def _contract(self, kets: Array) -> tuple[Factors, Array, Array]:
        """One step of a search asks for the same kets several times."""
        if self._last is None or not np.array_equal(self._last[0], kets):
            factors = self._space.factorise(kets)
            matrices = self._vectors.reshape(len(self._vectors), factors.left.shape[1], -1)
            self._last = kets.copy(), factors, matrices, factors.left @ matrices
        return self._last[1:]


class Compression:
    """Of eigenstates that are to share their components. The `ansatz` is projected as the `projector` projects.

    `lowest` is the lowest level that the ansatz can reach.
    """

    def __init__(
        self,
        space: DenseSpace,
        ansatz: Assembly,
        projector: DenseProjector,
        states: Sequence[Eigenstate],
        lowest: float,
        goal: Goal,
    ) -> None:
        self._space, self._ansatz, self._projector, self._goal = space, ansatz, projector, goal
        self._vectors, self._levels = np.array([state.vector for state in states]), [state.level for state in states]
        self._scale = ansatz.energy_scale
        self._attraction = self._scale + 2 * max(self._levels[-1] - lowest, 0.0)
        if space.has_costly_overlaps and self._levels[0] == lowest:  # the lowest states need none
            self._attraction = 0.0

    def run(self, monitor: Monitor) -> Compressed:
        """The first that reaches the accuracy: a short selection, a grown sum, a long selection. Else the best."""
        goal, needed = self._goal, self._count_needed()
        selected = self._select(SHORT) if needed <= SHORT else None
        if selected and selected.error <= goal.accuracy:
            return selected
        selected = self._select(goal.longest) if needed <= goal.longest else None
        is_enough = selected is not None and selected.error <= goal.accuracy
        if selected and is_enough and goal.seconds < _FEWEST_STEPS * self._step_seconds(_FIRST_SIZE):
            return selected
        grown = self._grow(goal.seconds if is_enough else goal.most_seconds, monitor)
        if grown.error <= goal.accuracy or self._selection is None:
            return grown
        # Short of the accuracy, a longer sum must be clearly better.
        bound = grown.error / (1 if len(self._selection) <= len(grown.components) else _CLEARLY)
        if not selected and self._scale * self._selection.lacking[-1] < bound:
            selected = self._select(goal.longest)
        return selected if selected and (is_enough or selected.error < bound) else grown

    @cached_property
    def _selection(self) -> Selection | None:
        """In the basis whose weights have the least entropy."""
        for basis in sorted(
            self._space.orthogonal_bases(self._vectors),
            key=lambda basis: entr(abs(basis.amplitudes) ** 2).sum().round(6),
        ):
            projector = (
                self._projector if basis.rotation is None else self._projector.in_basis(self._space, basis.rotation)
            )
            if projector is not None:
                return Selection(basis, projector, self._goal.longest)
        return None

    def _count_needed(self) -> float:
        """For the weight alone."""
        if self._selection is None:
            return math.inf
        count = self._selection.count_for(self._goal.accuracy / self._scale)
        return count if count <= len(self._selection) else math.inf

    def _select(self, most: int) -> Compressed:
        """The energy's error goes as the weight that is lacking, so each try tells the size for the next."""
        assert self._selection is not None
        selection, accuracy, ratio, count, history = self._selection, self._goal.accuracy, self._scale, 0, []
        while True:
            count = min(max(selection.count_for(accuracy / ratio), count + 1 + count // 16), most, len(selection))
            state = self._measure(*selection.fit(count))
            history.append(HistoryEntry(count, float(state.energies[0])))
            if state.error <= accuracy or count == min(most, len(selection)):
                return state._replace(history=tuple(history))
            ratio = 1.1 * state.error / max(selection.lacking[count - 1], 1e-16)

    def _grow(self, seconds: float, monitor: Monitor) -> Compressed:
        goal, roots, spent = self._goal, len(self._levels), 0.0
        signal = _Signal(self._space, self._vectors)
        steered = deflate(self._ansatz, signal, -self._attraction) if self._attraction else self._ansatz
        margin, is_there = goal.accuracy, False

        def note(now: Progress) -> None:
            nonlocal spent, is_there
            spent += self._step_seconds(now.components)
            is_there = roots == 1 and now.energy + self._attraction - self._levels[0] < 0.98 * margin
            monitor.tell("compress", now.components, now.energy + self._attraction, now.milestone)

        def stop_reason() -> str | None:
            ours = StopReason.CONVERGED if is_there else StopReason.ITERATION_LIMIT if spent > seconds else None
            return ours or (monitor.stop_reason and monitor.stop_reason())

        components, size, history = self._first_components(steered), _FIRST_SIZE * roots, tuple[HistoryEntry, ...]()
        while True:
            settings = Settings(min(size, goal.most), seed=goal.seed, roots=roots, rounds=0, pooled=size < goal.most)
            solution = find_states(steered, settings, Monitor(note, stop_reason=stop_reason), components, history)
            state = self._measure(solution.components, solution.coefficients)
            history = (*solution.history[:-1], HistoryEntry(len(state.components), float(state.energies[0])))
            was_there, is_there = is_there, False
            is_full = not was_there and (size >= goal.most or len(state.components) < size)
            if state.error <= goal.accuracy or stop_reason() or is_full:
                return state._replace(history=history)
            components, size, margin = solution.components, size * (1 if was_there else 2), margin / (1 + was_there)

    def _first_components(self, steered: Assembly) -> Array:
        """The leading members of the basis, or the ansatz's start, which can suit a magnetic state better."""
        roots = len(self._levels)
        starts = [steered.start(np.random.default_rng(self._goal.seed))[:roots]]
        if self._selection is not None:
            starts.insert(0, self._selection.fit(min(roots, len(self._selection)))[0].astype(starts[0].dtype))
        return min(starts, key=lambda rows: Subspace.build(steered, rows, steered.penalty, roots).value)

    def _step_seconds(self, size: int) -> float:
        pairs, dense = size * (size + _FIRST_SIZE) * self._ansatz.pair_work, size * self._vectors.size
        dense *= _COSTLY_OVERLAP * bool(self._attraction) if self._space.has_costly_overlaps else 1
        return _STEP + _PAIR_OPERATION * pairs + _DENSE_OPERATION * dense

    def _measure(self, components: Array, coefficients: Array) -> Compressed:
        """With the true energies, from the dense vectors."""
        vectors, origin = self._projector(self._space.expand(components, coefficients)), self._levels[0]
        images = self._space.apply(vectors) - origin * vectors
        energies, rotation = eigenstates(hermitian(vectors.conj() @ images.T), hermitian(vectors.conj() @ vectors.T))
        vectors, images = rotation.T @ vectors, rotation.T @ images
        variances = np.linalg.norm(images - energies[:, None] * vectors, axis=1) ** 2
        error = math.inf
        if len(energies) == len(self._levels):
            lacking = len(energies) - np.linalg.norm(self._vectors.conj() @ vectors.T) ** 2
            error = max(abs(energies + origin - self._levels).max(), self._scale * lacking)
        return Compressed(components, coefficients @ rotation, energies + origin, variances, float(error))
