"""The transition between two sums of determinants."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction, orthonormal_basis

_LEAST_WEIGHT = 1e-6


def transition_densities(first: DeterminantWavefunction, second: DeterminantWavefunction) -> Array:
    """(2, M, M): <second|a†_p a_q|first> over the states' basis, once `second` is made orthogonal to `first`."""
    densities = second.transition_rdm1s(first)
    overlap = np.vdot(densities.sum(axis=0), first.metric) / sum(first.electrons)
    return densities - overlap * first.rdm1s()


def transition_orbitals(first: DeterminantWavefunction, second: DeterminantWavefunction) -> tuple[Array, Array, Array]:
    """Natural transition orbitals: the weights (K,), descending, and the holes and the particles as columns (M, K).

    They are those of the charge density, or of the spin density where that is larger, as from a singlet to a triplet.
    """
    basis = orthonormal_basis(first.metric)
    alpha, beta = basis.T @ first.metric @ transition_densities(first, second) @ first.metric @ basis
    particles, amplitudes, holes = np.linalg.svd(max(alpha + beta, alpha - beta, key=np.linalg.norm) / np.sqrt(2))
    count = int(np.clip(np.count_nonzero(amplitudes**2 > _LEAST_WEIGHT), 1, max(len(amplitudes) // 2, 1)))
    return amplitudes[:count] ** 2, basis @ holes[:count].T, basis @ particles[:, :count]
