"""Local orbitals from integrals alone."""

import numpy as np
from scipy.linalg import lapack

from nomagic.arrays import Array

_MOST_SWEEPS = 12


def edmiston_ruedenberg(tensor: Array) -> Array:
    """The rotation (new, old) that maximises Σ (ii|ii) for the integrals `tensor` (n, n, n, n), by Jacobi sweeps."""
    count = len(tensor)
    pairs = (tensor + tensor.swapaxes(0, 1)).reshape(count**2, -1) / 2
    lower, pivots, rank, _ = lapack.dpstrf(pairs, tol=1e-3 * abs(pairs.diagonal()).max(), lower=1, overwrite_a=1)
    factors = np.tril(lower[:, :rank])[np.argsort(pivots)].T.reshape(rank, count, count)
    total, order = np.eye(count), np.arange(count + count % 2)
    for _ in range(_MOST_SWEEPS):
        before = np.square(factors.diagonal(axis1=1, axis2=2)).sum()
        for _ in range(len(order) - 1):  # a round-robin, so that each round's pairs rotate at once
            partners = np.array([order, order[::-1]])[:, : len(order) // 2]
            i, j = partners[:, (partners < count).all(axis=0)]
            split, shared = (factors[:, i, i] - factors[:, j, j]) / 2, factors[:, i, j]
            angles = np.arctan2(2 * (split * shared).sum(axis=0), (split**2 - shared**2).sum(axis=0)) / 4
            rotation = np.eye(count)
            rotation[i, i] = rotation[j, j] = np.cos(angles)
            rotation[i, j], rotation[j, i] = np.sin(angles), -np.sin(angles)
            factors, total, order[1:] = rotation @ factors @ rotation.T, rotation @ total, np.roll(order[1:], 1)
        if np.square(factors.diagonal(axis1=1, axis2=2)).sum() <= before * (1 + 1e-4):
            break
    return total
