"""The operator S² = S_z(S_z + 1) + N_β − Σ_pq a†_pα a_qα a†_qβ a_pβ, for spins that share one basis."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import Blocks, pack_kets
from nomagic.runtime.native import call

_TILE = 128


def spin_square_terms(size: int, electrons: int) -> tuple[Array, Array, float]:
    """S² is a constant less the exchange of any two electrons: the indices and values of (pq|qp), and that constant."""
    p, q = np.divmod(np.arange(size**2), size)
    return np.column_stack([p, q, q, p]), np.full(size**2, -1.0), electrons * (4 - electrons) / 4


def spin_contamination(bras: Array, images: Array, alpha: int, coefficients: Array, weights: Array) -> float:
    """<S²> − S_z(S_z + 1) between the `bras` (N, electrons, M) and the weighted sum of their `images` (G, N, ...).

    With V for the overlaps within a spin and C for those across, a pair has det V (N_β − tr V_α⁻¹ C_αβ V_β⁻¹ C_βα).
    That needs no frame. The images form a projector, so one triangle of the pairs serves.
    """
    (count, electrons, size), total = bras.shape, 0.0
    for start in range(0, count, _TILE):
        rows, kets = np.ascontiguousarray(bras[start : start + _TILE]), images[:, start:].reshape(-1, electrons, size)
        out = Blocks.empty(len(rows), len(packed := pack_kets(kets)), 1, 0)
        call("spin_pairs", size, alpha, electrons - alpha, len(rows), rows, len(packed), packed, *out[:2])
        counted = weights[:, start:] * np.where(np.arange(count - start) < len(rows), 1, 2)
        total += coefficients[start : start + _TILE] @ out.matrices(len(kets))[1] @ counted.ravel()
    return float(total)


def add_spin_square(frames: Frames, electrons: tuple[int, int], weight: float) -> None:
    """Add `weight` times S² to the E, f and W of frames whose bases are filled."""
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
