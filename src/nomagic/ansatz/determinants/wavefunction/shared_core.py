"""The core that all determinants of two states share, and the few orbitals that they use outside it."""

import numpy as np

from nomagic.aliases import Array

_SAME, _UNUSED = 1e-11, 1e-14


def find_shared_core(bras: Array, kets: Array, alpha: int) -> tuple[Array, Array] | None:
    """From orthonormal orbitals (N, electrons, M) with `alpha` alpha rows: the leading ones that both spins of all
    determinants share (frozen, M), and a basis of the others (left, M). None if no first orbital is shared.
    """
    most, frozen = min(alpha, bras.shape[1] - alpha) - 1, 0
    while frozen < most and all(
        abs(rows[:, [frozen, alpha + frozen]] - bras[0, frozen]).max() < _SAME for rows in (bras, kets)
    ):
        frozen += 1
    if not frozen:
        return None
    parts = [part for rows in (bras, kets) for part in (rows[:, frozen:alpha], rows[:, alpha + frozen :])]
    used = np.vstack([part.reshape(-1, bras.shape[2]) for part in parts])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(used, mode="r"), full_matrices=False)
    return bras[0, :frozen], directions[sizes**2 > _UNUSED]
