"""The linear algebra of orbitals and of non-orthogonal bases. Vectors are columns."""

import numpy as np

from nomagic.aliases import Array


def orthogonaliser(overlap: Array, threshold: float = 1e-9, *, relative: bool = False) -> Array:
    """Canonical orthogonalisation: X (N, rank) with X†SX = 1.

    Eigenvalues of S up to the `threshold` are dropped. If it is `relative`, it grows with a largest one above 1.
    """
    values, vectors = np.linalg.eigh(overlap)
    kept = values > (threshold * max(values[-1], 1.0) if relative else threshold)
    return vectors[:, kept] / np.sqrt(values[kept])


def lowdin(columns: Array, overlap: Array, least: float = 0.0) -> Array:
    """C S^(−1/2), where S is the `overlap` among the `columns` C, with its eigenvalues raised to the `least`."""
    values, vectors = np.linalg.eigh(overlap)
    return columns @ (vectors / np.sqrt(np.maximum(values, least))) @ vectors.T


def diagonalise_within(orbitals: Array, operator: Array) -> tuple[Array, Array]:
    """The rising levels of the `operator` in the span of orthonormal `orbitals`, and the orbitals of those levels."""
    levels, rotation = np.linalg.eigh(orbitals.T @ operator @ orbitals)
    return levels, orbitals @ rotation
