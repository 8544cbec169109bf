"""`grow`: keep the components, pursue the residual, relax; then overshoot and prune to leave local minima."""

from copy import copy
from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.solver import effort
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.pursuit import CANDIDATES, draw_starts, energy_objective, gain_objective, minimise
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

_NOTHING_LEFT = 1e-11  # a gain, in units of the energy scale
_SEARCHES_BEFORE_GIVING_UP = 3


class Growth:
    """Greedy growth: add the candidates that lower the energy most, a quarter more at a time, and relax."""

    def __init__(self, run: Run) -> None:
        self._run = run
        #: True once no component can be found that lowers the energy.
        self.exhausted = False
        #: The energy gained for each component added lately.
        self.marginal_gain = np.inf

    def fork(self, run: Run) -> "Growth":
        """A copy, for a fork of its run."""
        fork = copy(self)
        fork._run = run
        return fork

    def complete_run(self, state: Subspace, searched: bool) -> Subspace:
        """Grow to the size of the settings, then overshoot and prune. A `searched` start needs no better one sought."""
        run, target = self._run, self._run.settings.components
        run.stage = "grow"
        state = find_best_single(run, state) if len(state) == 1 and not searched else state
        state = self.to_size(state, target)
        stuck = False
        for _ in range(0 if self.exhausted else effort.rounds(run.settings, run.ansatz, state.components.shape[1])):
            if run.budget.ran_out:
                break
            # A minimum that overshooting does not leave was settled early, so half of the state is grown again.
            trial = self._overshoot(prune(run, state, max(target // 2, run.settings.roots)) if stuck else state)
            state = replace(state, penalty=trial.penalty)
            stuck = state.value - trial.value < 0.25 * self.marginal_gain
            state = min(state, trial, key=lambda candidate: candidate.value)
            run.record(state, milestone=True)
        return state

    def to_size(self, state: Subspace, target: int) -> Subspace:
        run, failures = self._run, 0
        while len(state) < target:
            wanted = min(target, len(state) + effort.added_at_once(run.settings, run.ansatz, len(state)))
            if not (most := run.budget.largest_size(state, wanted) - len(state)):
                break
            starts = draw_starts(run, state.components, state.lowest[1], CANDIDATES * (1 + (most - 1) // 6))
            steps = effort.pursuit_steps(run.settings, len(state)) * (1 + 2 * failures)
            candidates, _ = minimise(
                run, gain_objective(_for_candidates(run, run.ansatz_for(state)), state), starts, steps
            )
            larger = self._add_best(state, candidates, most)
            if len(larger) == len(state):
                failures += 1
                if failures == _SEARCHES_BEFORE_GIVING_UP:
                    self.exhausted = True
                    break
                state = replace(state, penalty=run.least_penalty(state.energies[0]))
                continue
            larger = relax(run, larger, effort.RELAXATION_STEPS)
            if np.isfinite(state.value):
                gain = max(state.energies.mean() - larger.energies.mean(), 0.0) / (len(larger) - len(state))
                self.marginal_gain = gain if np.isinf(self.marginal_gain) else (gain + self.marginal_gain / 2) / 1.5
            # A penalty near the size of the gains would be all that the pursuit sees.
            penalty = min(run.ansatz.penalty, 1e-2 * self.marginal_gain)
            state, failures = replace(larger, penalty=max(penalty, run.least_penalty(larger.energies[0]))), 0
            run.record(state, milestone=True)
        return state

    def _overshoot(self, state: Subspace) -> Subspace:
        run, target = self._run, self._run.settings.components
        run.stage = "overshoot"
        larger = self.to_size(state, effort.overshoot(target))
        self.exhausted = False
        run.stage = "prune"
        return prune(run, larger, target, effort.WORTHWHILE_AFTER_PRUNING * self.marginal_gain)

    def _add_best(self, state: Subspace, candidates: Array, most: int) -> Subspace:
        """Take candidates greedily by the energy that they really gain. Several searches often end at one point."""
        run = self._run
        pool = run.spanned_by(np.concatenate([state.components, candidates]), state.penalty, state)
        kept, waiting = list(range(len(state))), list(range(len(state), len(pool)))
        least_gain = max(_NOTHING_LEFT * run.ansatz.energy_scale, 10 * run.least_penalty(state.energies[0]))
        for _ in range(most):
            trials = {index: pool.select(np.array([*kept, index])) for index in pool.most_useful(kept, waiting)}
            best = min(trials, key=lambda index: (-len(trials[index].energies), trials[index].lowest[0].sum()))
            if len(trials[best].energies) <= len(state.energies):
                gain = state.energies.sum() - trials[best].energies.sum()
                if gain < least_gain:
                    break
                least_gain = max(least_gain, 0.1 * min(gain, self.marginal_gain))
            state = trials[best]
            kept.append(best)
            waiting.remove(best)
        return state


def _for_candidates(run: Run, usual: Assembly) -> Assembly:
    """In a vast space a candidate gains far more than single precision can lose. Its worth is then found anew."""
    return (run.ansatz.single_precision if effort.favours_growth(run.settings, run.ansatz) else None) or usual


def find_best_single(run: Run, state: Subspace, searches: int = CANDIDATES, steps: int = 30) -> Subspace:
    """The best one-component state near and far. A symmetric mean field is stationary even when it is unstable."""
    starts = draw_starts(run, state.components, np.ones(1), searches)
    origin = float(state.energies[0]) if len(state.energies) else 0.0
    ansatz = _for_candidates(run, run.ansatz)
    minima, _ = minimise(run, energy_objective(ansatz, origin, state.penalty), starts, steps, 1e-5)
    trial = run.spanned_by(minima[:1], state.penalty)
    if len(trial.energies) and not (len(state.energies) and state.lowest[0][0] <= trial.lowest[0][0]):
        state = trial
    if len(state.energies):
        run.record(state, milestone=True)
    return state


def prune(run: Run, state: Subspace, target: int, worthwhile: float = np.inf) -> Subspace:
    """Drop the least useful components, a few at a time, and let the others make up for them."""
    while len(state) > target:
        for _ in range(min(len(state) - target, 1 + len(state) // 9)):
            state = state.drop_least_useful()
        state = relax(run, state, effort.RELAXATION_STEPS, worthwhile)
    return state
