"""The ground state in a large, nearly dependent pool of fixed components, and what the pool lacks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.pursuit import CANDIDATES, draw_starts, gain_objective, minimise
from nomagic.solver.run import Run
from nomagic.solver.subspace import DEPENDENT, Subspace, eigenstates, hermitian

_TILE = 128
_PURSUIT_STEPS = 16
_SAME = 1e-12  # in each number of a component


class KnownPairs(NamedTuple):
    """The elements among some components, in half the room: H on and above the diagonal, and S below it."""

    components: Array
    triangles: Array
    norms: Array

    @classmethod
    def of(cls, state: Subspace) -> "KnownPairs":
        triangles = np.where(np.tri(len(state), k=-1, dtype=bool), state.overlap, state.hamiltonian)
        return cls(state.components, triangles, state.overlap.diagonal().copy())

    def find(self, pool: Array) -> Array:
        """For each component of the pool, its place here, or −1."""
        nearest = (pool.conj() @ self.components.T).real.argmax(axis=1)
        return np.where(abs(pool - self.components[nearest]).max(axis=1) < _SAME, nearest, -1)

    def matrices(self) -> tuple[Array, Array]:
        below, mirrored = np.tri(len(self.norms), k=-1, dtype=bool), self.triangles.conj().T
        overlap = np.where(below, self.triangles, mirrored)
        np.fill_diagonal(overlap, self.norms)
        return np.where(below, mirrored, self.triangles), overlap


def build_pool_subspace(ansatz: Assembly, pool: Array, penalty: float, known: KnownPairs | None = None) -> Subspace:
    """H and S among the `pool` (N, P): one triangle, a tile of bras at a time, without the pairs that are `known`."""
    hamiltonian, overlap = np.empty((2, len(pool), len(pool)), dtype=pool.dtype)
    places = known.find(pool) if known else np.full(len(pool), -1)
    new, old = np.flatnonzero(places < 0), np.flatnonzero(places >= 0)
    if known:
        pool = np.where(places[:, None] < 0, pool, known.components[places])
        for matrix, kept in zip((hamiltonian, overlap), known.matrices(), strict=True):
            matrix[np.ix_(old, old)] = kept[np.ix_(places[old], places[old])]
    for start in range(0, len(new), _TILE):
        rows, columns = new[start : start + _TILE], np.r_[new[start:], old]
        elements = ansatz.bras(pool[rows]).elements(pool[columns])
        for matrix, block in ((hamiltonian, elements.hamiltonian), (overlap, elements.overlap)):
            block = np.hstack([hermitian(block[:, : len(rows)]), block[:, len(rows) :]])
            matrix[np.ix_(columns, rows)], matrix[np.ix_(rows, columns)] = block.conj().T, block
    return Subspace(pool, hamiltonian, overlap, penalty)


def union_state(state: Subspace, local: Array, scale: float = 1.0) -> tuple[float, Array, int]:
    """Energy, coefficients, and the pool's numerical rank. The ground state should lie within `scale` of `local`.

    The penalty can cost more than the pool gains, so `local` is mixed back in: the result is never above it.
    """
    origin = float(np.vdot(local, state.hamiltonian @ local).real)
    best = replace(state, floor=origin - scale).lowest[1][:, 0]
    both = np.column_stack([local, best - local * np.vdot(local, state.overlap @ best)])
    shifted = (state.hamiltonian - origin * state.overlap) @ both
    levels, mixing = eigenstates(both.conj().T @ shifted, both.conj().T @ state.overlap @ both, 1e-9)
    (pivoted_cholesky,) = scipy.linalg.get_lapack_funcs(("pstrf",), (state.overlap,))
    rank = pivoted_cholesky(state.overlap, tol=DEPENDENT * len(state))[2]
    return origin + min(float(levels[0]), 0.0), both @ mixing[:, 0], int(rank)


def complement(run: Run, state: Subspace, parents: Array, count: int) -> Array:
    """Up to `count` components that pursue the pool's residual. Searches start from the `parents` (K, P)."""
    ansatz = run.ansatz
    levels, vectors = spectrum = _solve_all(state, run.spanned_by(parents, state.penalty).value - ansatz.energy_scale)
    starts = draw_starts(run, parents, np.ones(len(parents)), CANDIDATES * (1 + count // 4))
    objective = gain_objective(ansatz.single_precision or ansatz, state, spectrum)
    candidates, _ = minimise(run, objective, starts, _PURSUIT_STEPS)

    # Choose among them in the small space of the pool's ground state and their parts outside the pool.
    cross, among = ansatz.bras(candidates).elements(state.components), ansatz.among(candidates)
    inside = (cross.overlap @ vectors).conj().T
    element = ((cross.hamiltonian - levels[0] * cross.overlap) @ vectors).conj().T
    coupling = element - (levels - levels[0])[:, None] * inside
    hamiltonian, overlap = np.zeros((2, len(candidates) + 1, len(candidates) + 1), dtype=candidates.dtype)
    overlap[0, 0], overlap[1:, 1:] = 1, among.overlap - inside.conj().T @ inside
    hamiltonian[0, 1:], hamiltonian[1:, 0] = coupling[0], coupling[0].conj()
    hamiltonian[1:, 1:] = (
        among.hamiltonian - levels[0] * among.overlap - inside.conj().T @ coupling - element.conj().T @ inside
    )
    rows = np.concatenate([parents[:1], candidates])
    small = Subspace(rows, hermitian(hamiltonian), hermitian(overlap), state.penalty)
    kept = [0]
    for _ in range(count):
        left = (index for index in range(1, len(small)) if index not in kept)
        value, best = min((small.select(np.array([*kept, index])).value, index) for index in left)
        if value > small.select(np.array(kept)).value - state.penalty:
            break
        kept.append(best)
    return small.components[kept[1:]]


def _solve_all(state: Subspace, floor: float) -> tuple[Array, Array]:
    """As `Subspace.lowest` finds its few levels, which takes one diagonalisation where `spectrum` takes two."""
    try:
        inverse, vectors = scipy.linalg.eigh(state.overlap, state.shifted(floor), overwrite_b=True, check_finite=False)
    except np.linalg.LinAlgError:
        return state.spectrum
    kept = np.flatnonzero(inverse > 10 * DEPENDENT / state.penalty)[::-1]
    return floor + 1 / inverse[kept], vectors[:, kept] / np.sqrt(inverse[kept])
