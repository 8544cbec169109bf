"""The operator S² = S_z(S_z + 1) + N_β − Σ_pq a†_pα a_qα a†_qβ a_pβ, for spins that share one basis."""

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.arrays import Array


def spin_square_terms(size: int, electrons: int) -> tuple[Array, Array, float]:
    """S² is a constant less the exchange of any two electrons: the indices and values of (pq|qp), and that constant."""
    p, q = np.divmod(np.arange(size**2), size)
    return np.column_stack([p, q, q, p]), np.full(size**2, -1.0), electrons * (4 - electrons) / 4


def add_spin_square(frames: Frames, electrons: tuple[int, int], weight: float) -> None:
    alpha, beta = electrons
    count, _, size, _ = frames.basis.shape
    overlap = frames.basis[:, 0] @ frames.basis[:, 1].swapaxes(1, 2)
    occupied, ib, aj = overlap[:, :alpha, :beta], overlap[:, :alpha, beta:], overlap[:, alpha:, :beta]
    projection, split = (alpha - beta) / 2, alpha * (size - alpha)
    frames.energy[...] += weight * (projection * (projection + 1) + beta - (occupied**2).sum(axis=(1, 2)))
    frames.fock[:, :split] -= weight * (occupied @ aj.swapaxes(1, 2)).reshape(count, -1)
    frames.fock[:, split:] -= weight * (occupied.swapaxes(1, 2) @ ib).reshape(count, -1)
    mixed = ((weight * ib)[:, :, None, None, :] * aj[:, None, :, :, None]).reshape(count, split, beta * (size - beta))
    frames.coupling[:, :split, split:] -= mixed
    frames.coupling[:, split:, :split] -= mixed.swapaxes(1, 2)
