"""Small states from which the next root of a sector may grow."""

from collections.abc import Sequence

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.excited.roots import DeflatedSector, Root
from nomagic.solver.optimise.growth import Growth
from nomagic.solver.optimise.pursuit import draw_starts, energy_objective, minimise
from nomagic.solver.optimise.relaxation import relax
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace, select_distinct

FIRST_SIZE = 2
_POOL, _MOST_IN_A_START, _FIDELITY = 12, 4, 0.85
_LEAST_WEIGHT = 1e-3  # of a seed in the sector
_NUDGE = 0.1  # radians. A symmetric start is stationary, and its pairs take the kernels' slow way.
_SETTLING_STEPS = 16
_SAME = 0.6  # the squared overlap from which two states count as one


def select_seeds(ansatz: Assembly, seeds: Array, count: int) -> Array:
    """Of `seeds` that come in rising order, the first that have weight in the sector and are unlike there."""
    kept = seeds[:0]
    for first in range(0, len(seeds), _POOL):
        batch = seeds[first : first + _POOL]
        rows = np.concatenate([kept, batch[ansatz.diagonal_elements(batch).overlap > _LEAST_WEIGHT]])
        if len(rows) > len(kept):
            kept = rows[select_distinct(ansatz.among(rows).overlap, 0.95)]
        if len(kept) >= count:
            break
    return kept[:count]


def find_next_roots(sector: DeflatedSector, families: Sequence[Array], parents: Array) -> list[Root]:
    """One from each family of seeds, and more from all together. Where steps are cheap or there are no seeds, also
    from the minima that random moves of the `parents` lead to.
    """
    run, penalty = sector.new_run(min(_MOST_IN_A_START, sector.most)), sector.ansatz.penalty
    run.stage = "seed"
    families = [_nudge(run, family) for family in families if len(family)]
    is_cheap, starts = sector.ansatz.has_cheap_pairs, []
    if is_cheap or not families:
        moved = draw_starts(run, parents, np.ones(len(parents)), 2 * _POOL if is_cheap else _POOL)
        if not sector.has_room_for(np.concatenate([moved, *families])):
            return []
        diagonal = sector.ansatz.diagonal_elements(moved)
        origin = float(diagonal.hamiltonian.sum() / max(diagonal.overlap.sum(), 1e-100))
        minima = minimise(run, energy_objective(sector.ansatz, origin, penalty), moved, 30, 1e-4)[0]
        minima = minima[select_distinct(sector.ansatz.among(minima).overlap, _SAME)][:_POOL]
        families = [*families, minima] if len(minima) else families
        starts += [run.spanned_by(moved[_POOL // 2 : _POOL][: sector.most], penalty)]
    if families:
        pool = run.spanned_by(np.concatenate(families), penalty)
        parts = np.split(np.arange(len(pool)), np.cumsum([len(family) for family in families])[:-1])
        starts += _compress_roots(pool, 2, sector.most)
        starts += [start for part in parts[1:] for start in _compress_roots(pool.select(part), 1, sector.most)]

    settled: list[Subspace] = []
    for start in _drop_repeats(sector.ansatz, starts):
        state = relax(run, start, _SETTLING_STEPS // 2)
        state = Growth(run).to_size(state, min(FIRST_SIZE, sector.most))
        settled.append(_drop_idle(relax(run, state, _SETTLING_STEPS)))
    settled.sort(key=lambda state: state.value)
    return [sector.measure(run, state, len(state)) for state in _drop_repeats(sector.ansatz, settled)]


def _drop_idle(state: Subspace) -> Subspace:
    """Without the components that add nothing, as in a space too small for them all."""
    while len(state) > 1:
        smaller = state.drop_least_useful()
        if not len(smaller.energies) or smaller.energies[0] > state.energies[0] + state.penalty / 100:
            break
        state = smaller
    return state


def _nudge(run: Run, seeds: Array) -> Array:
    moves = run.ansatz.moves
    noise = run.rng.standard_normal(moves.to_generators(seeds, seeds).shape) / moves.generator_energies() ** 2
    steps = moves.from_generators(seeds, noise)
    return run.ansatz.normalize(seeds + _NUDGE * steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-6))


def _compress_roots(pool: Subspace, count: int, most: int) -> list[Subspace]:
    """For each of the lowest states of the pool, the few components that make up most of it."""
    states = []
    for column in pool.spectrum[1].T[:count]:
        kept: list[int] = []
        left, overlap, fidelity = pool.overlap @ column, pool.overlap, 0.0
        while fidelity < _FIDELITY and len(kept) < min(_MOST_IN_A_START, most, len(pool)):
            norms = overlap.diagonal().real
            gains = abs(left) ** 2 / np.maximum(norms, 1e-6)
            kept.append(best := int(gains.argmax()))
            shares, fidelity = overlap[:, best] / max(norms[best], 1e-6), fidelity + gains[best]
            left, overlap = left - shares * left[best], overlap - np.outer(shares, overlap[best])
        states.append(pool.select(np.unique(kept)))
    return states


def _drop_repeats(ansatz: Assembly, states: Sequence[Subspace]) -> list[Subspace]:
    kept: list[Subspace] = []
    for state in (state for state in states if len(state.energies)):
        bras, weights = ansatz.bras(state.components), state.lowest[1][:, 0].conj()
        overlaps = (weights @ bras.elements(other.components).overlap @ other.lowest[1][:, 0] for other in kept)
        if all(abs(overlap) ** 2 < _SAME for overlap in overlaps):
            kept.append(state)
    return kept
