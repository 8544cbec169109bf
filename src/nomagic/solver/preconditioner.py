"""An approximate inverse Hessian of the energy.

In the model, a move applied to one eigenstate of the subspace costs that eigenstate's excitation energy plus the move's
own. So it knows that opposite moves of two strongly overlapping components hardly change the state.
"""

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.lbfgs import Preconditioner
from nomagic.solver.projection import Projected
from nomagic.solver.protocol import Ansatz
from nomagic.solver.subspace import Subspace

# Stands for the coupling of a component's second derivative to the residual, which is linear in |c|.
_DAMPING = 1e-3


def build_preconditioner(ansatz: Ansatz, state: Subspace, by_image: Array | None) -> Preconditioner:
    """`by_image` holds the terms of a projected state's H and S, as its elements give them."""
    if isinstance(ansatz, Projected) and by_image is not None:
        return _for_projection(ansatz, state, by_image)
    modes, compliance = _model(ansatz, state, state.hamiltonian, state.overlap)

    def precondition(components: Array, gradient: Array) -> Array:
        amplitudes = modes.conj().T @ ansatz.to_generators(components, gradient)
        return ansatz.from_generators(components, modes @ (compliance * amplitudes))

    return precondition


def _for_projection(ansatz: Projected, state: Subspace, by_image: Array) -> Preconditioner:
    """The same model over all images. A move of one irrep acts on the components' part in another sector, so the model
    falls into a block for each irrep.
    """
    symmetry, characters = ansatz.symmetry, ansatz.symmetry.characters
    modes, compliance = _model(ansatz, state, *(np.tensordot(characters, part, axes=(1, 1)) for part in by_image))
    adjoint, compliance = modes.conj().swapaxes(1, 2), compliance / len(symmetry) ** 2

    def precondition(components: Array, gradient: Array) -> Array:
        images = symmetry.images(components)
        amplitudes = ansatz.to_generators(images, symmetry.images(gradient)).reshape(len(symmetry), -1)
        blocks = (characters.conj() @ amplitudes).reshape(compliance.shape[0], len(components), -1)
        amplitudes = characters.T @ (modes @ (compliance * (adjoint @ blocks))).reshape(len(symmetry), -1)
        amplitudes = amplitudes if np.iscomplexobj(components) else amplitudes.real
        return symmetry.pull_back(ansatz.from_generators(images, amplitudes.reshape(len(images), -1)))

    return precondition


def _model(ansatz: Ansatz, state: Subspace, hamiltonian: Array, overlap: Array) -> tuple[Array, Array]:
    """The modes (..., N, N), and the inverse stiffness (..., N, Q) of each with each move."""
    levels, vectors = state.lowest
    density = vectors.conj() @ vectors.T / len(levels)
    metric = density * overlap + np.diag(_DAMPING * (0.03 + np.sqrt(density.diagonal().real)))
    whitening = np.linalg.inv(np.linalg.cholesky(metric))
    unwhitening = whitening.conj().swapaxes(-1, -2)
    gaps, modes = np.linalg.eigh(whitening @ (density * (hamiltonian - levels[0] * overlap)) @ unwhitening)
    return unwhitening @ modes, 0.5 / (np.maximum(gaps, 0)[..., None] + ansatz.generator_energies())
