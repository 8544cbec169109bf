"""The ground state in a large, nearly dependent pool of fixed components, and what the pool lacks."""

import numpy as np
import scipy.linalg

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.pursuit import CANDIDATES, draw_starts, gain_objective, search
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace, eigenstates, hermitian, orthonormal_span

_TILE = 128
_PURSUIT_STEPS = 20


def pool_subspace(ansatz: Assembly, pool: Array, penalty: float) -> Subspace:
    """The upper triangle, a tile of bras at a time."""
    hamiltonian, overlap = np.empty((2, len(pool), len(pool)), dtype=pool.dtype)
    for start in range(0, len(pool), _TILE):
        rows = slice(start, start + _TILE)
        elements = ansatz.bras(pool[rows]).elements(pool[start:])
        for matrix, block in ((hamiltonian, elements.hamiltonian), (overlap, elements.overlap)):
            matrix[start:, rows] = block.conj().T
            matrix[rows, start:] = block
            matrix[rows, rows] = hermitian(matrix[rows, rows])
    return Subspace(pool, hamiltonian, overlap, penalty)


def union_state(state: Subspace, local: Array) -> tuple[float, Array, int]:
    """Energy, coefficients and the rank kept by canonical orthogonalisation.

    The cut can remove part of the state `local`, so that is mixed back in: the result is never above it.
    """
    origin = float(np.vdot(local, state.hamiltonian @ local).real)
    span, shifted = orthonormal_span(state.overlap), state.shifted(origin)
    _, lowest = scipy.linalg.eigh(
        span.conj().T @ (shifted @ span), subset_by_index=(0, 0), overwrite_a=True, check_finite=False
    )
    shifted.flat[:: len(state) + 1] -= state.penalty
    best = span @ lowest[:, 0]
    both = np.column_stack([local, best - local * np.vdot(local, state.overlap @ best)])
    levels, mixing = eigenstates(both.conj().T @ shifted @ both, both.conj().T @ state.overlap @ both, 1e-9)
    return origin + min(float(levels[0]), 0.0), both @ mixing[:, 0], span.shape[1]


def complement(run: Run, state: Subspace, own: Array, count: int) -> Array:
    """Up to `count` components that pursue the pool's residual. Searches start from the components `own`."""
    ansatz = run.ansatz
    starts = draw_starts(run, own, np.ones(len(own)), CANDIDATES * (1 + count // 2))
    candidates, _ = search(run, gain_objective(ansatz, state), starts, _PURSUIT_STEPS)

    # Choose among them in the small space of the pool's ground state and their parts outside the pool.
    levels, vectors = state.spectrum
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
    small = Subspace(np.concatenate([own[:1], candidates]), hermitian(hamiltonian), hermitian(overlap), state.penalty)
    kept = [0]
    for _ in range(count):
        value, best = min(
            (small.select(np.array([*kept, index])).value, index) for index in range(1, len(small)) if index not in kept
        )
        if value > small.select(np.array(kept)).value - state.penalty:
            break
        kept.append(best)
    return small.components[kept[1:]]
