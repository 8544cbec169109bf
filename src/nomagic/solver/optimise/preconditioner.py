"""An approximate inverse Hessian of the energy.

In the model, a move applied to one eigenstate of the subspace costs that eigenstate's excitation energy plus that of
the move. So it knows that opposite moves of two strongly overlapping components hardly change the state.
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.optimise.lbfgs import Preconditioner
from nomagic.solver.subspace import Subspace

# Stands for the coupling of a component's second derivative to the residual, which is linear in |c|.
_DAMPING = 1e-3


def build_preconditioner(ansatz: Assembly, state: Subspace, matrices: Array) -> Preconditioner:
    """`matrices` are the state's `species_elements`. The model falls into a block for each species of move."""
    (hamiltonian, overlap), (levels, vectors) = matrices, state.lowest
    density = vectors.conj() @ vectors.T / len(levels)
    damping = _DAMPING * (0.03 + np.sqrt(density.diagonal().real))
    # A quadrature that is exact for the state need not be so for a move, whose metric can then dip below zero.
    norms, directions = np.linalg.eigh(density * overlap + np.diag(damping))
    whitening = directions / np.sqrt(np.maximum(abs(norms), damping.min()))[:, None, :]
    stiffness = whitening.conj().swapaxes(1, 2) @ (density * (hamiltonian - levels[0] * overlap)) @ whitening
    gaps, eigenvectors = np.linalg.eigh(stiffness)
    modes = whitening @ eigenvectors  # (Γ, N, N)
    compliance = 0.5 / (np.maximum(gaps, 0)[..., None] + ansatz.species_energies())  # (Γ, N, Q)
    adjoint = modes.conj().swapaxes(1, 2)

    def precondition(components: Array, gradient: Array) -> Array:
        amplitudes = adjoint @ ansatz.to_species(components, gradient)
        return ansatz.from_species(components, modes @ (compliance * amplitudes))

    return precondition
