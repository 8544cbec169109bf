"""The operator S² = S_z(S_z + 1) + N_β − Σ_pq a†_pα a_qα a†_qβ a_pβ, as frames. Both spins must share one basis."""

from nomagic.ansatz.determinants.elements import Kernel
from nomagic.ansatz.determinants.frames import Frames, fill_bases
from nomagic.arrays import Array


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


def spin_square_kernel(size: int, electrons: tuple[int, int]) -> Kernel:
    def build(orbitals: Array, frames: Frames) -> None:
        fill_bases(orbitals, electrons[0], frames)
        for array in frames[1:]:
            array.fill(0.0)
        add_spin_square(frames, electrons, 1.0)

    return Kernel(size, electrons, build)
