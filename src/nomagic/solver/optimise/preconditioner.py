"""An approximate inverse Hessian of the energy.

In the model, a move applied to one eigenstate of the subspace costs that eigenstate's excitation energy plus that of
the move. So it knows that opposite moves of two strongly overlapping components hardly change the state.
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.mpi import on_all
from nomagic.runtime.threads import share_out
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.lbfgs import Preconditioner
from nomagic.solver.subspace import Subspace

# Stands for the coupling of a component's second derivative to the residual, which is linear in |c|.
_DAMPING = 1e-3
_WORTH_RANKS = 64  # components


def build_preconditioner(ansatz: Assembly, state: Subspace, matrices: Array) -> Preconditioner:
    """`matrices` are the state's `species_elements`. The model falls into a block for each species of move."""
    (hamiltonian, overlap), (levels, vectors) = matrices, state.lowest
    density = vectors.conj() @ vectors.T / len(levels)
    damping = _DAMPING * (0.03 + np.sqrt(density.diagonal().real))
    blocks = density * (hamiltonian - levels[0] * overlap), density * overlap + np.diag(damping), damping.min()
    is_shared = ansatz.is_distributed and len(overlap) > 1 and len(state) >= _WORTH_RANKS
    shares = on_all(_find_modes, *blocks) if is_shared else [_find_modes(0, 1, *blocks)]
    gaps, modes = (np.concatenate(parts) for parts in zip(*shares, strict=True))  # (Γ, N) and (Γ, N, N)
    compliance = 0.5 / (np.maximum(gaps, 0)[..., None] + ansatz.species_energies())  # (Γ, N, Q)
    adjoint = modes.conj().swapaxes(1, 2)

    def precondition(components: Array, gradient: Array) -> Array:
        slopes = ansatz.to_species(components, gradient)
        steps = np.empty(slopes.shape, np.result_type(modes, slopes))

        def solve(start: int, stop: int) -> None:
            part = slice(start, stop)
            np.matmul(modes[part], compliance[part] * (adjoint[part] @ slopes[part]), out=steps[part])

        share_out(solve, len(modes), len(state) * slopes.size / 2)
        return ansatz.from_species(components, steps)

    return precondition


def _find_modes(rank: int, ranks: int, stiffness: Array, metric: Array, least_norm: float) -> tuple[Array, Array]:
    """The generalised eigenproblems of this rank's share of the species."""
    stiffness, metric = (np.array_split(blocks, ranks)[rank] for blocks in (stiffness, metric))
    gaps, modes = np.empty(metric.shape[:2]), np.empty_like(stiffness)

    def solve(start: int, stop: int) -> None:
        # A quadrature that is exact for the state need not be so for a move, whose metric can then dip below zero.
        norms, directions = np.linalg.eigh(metric[start:stop])
        whitening = directions / np.sqrt(np.maximum(abs(norms), least_norm))[:, None, :]
        gaps[start:stop], vectors = np.linalg.eigh(whitening.conj().swapaxes(1, 2) @ stiffness[start:stop] @ whitening)
        modes[start:stop] = whitening @ vectors

    share_out(solve, len(metric), 20 * metric.size * metric.shape[1])
    return gaps, modes
