"""<L|(H − origin)²|K> between determinants.

In a determinant's own frame, H|L> has only single and double excitations, with amplitudes f and W. Wick's theorem
then gives the overlap of H|L> and H|K> with no further integrals. With U_L U_Kᵀ = [V B; A C] for each spin,

    z_L = (A V⁻¹)ᵀ      z_K = V⁻¹ B      R[ia, kc] = V⁻¹[k, i] (C − A V⁻¹ B)[a, c]
    <L|H²|K> = S (e_L e_K + g_L·R g_K + Σ W_L ∘ R W_K Rᵀ)

where e and g are as in `pairs`, and the last sum takes the αβ block once and each same-spin block with a quarter.
"""

import numpy as np

from nomagic.ansatz.determinants.elements import DeterminantBras, Kernel
from nomagic.ansatz.determinants.frames import Frames
from nomagic.ansatz.determinants.singular import interpolation_rule
from nomagic.arrays import Array
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.threads import share_out

_SHIFT_BELOW = 0.03  # these formulas lose ε/σ³
_BATCH_BYTES = 3e6


def squared_elements(kernel: Kernel, bras: Array, kets: Array, origin: float) -> Array:
    same = bras.shape == kets.shape and np.array_equal(bras, kets)
    result = np.zeros((len(bras), len(kets)))
    tile = max(1, int(spare_bytes() / 3 / kernel.frame_bytes))
    for first_bra in range(0, len(bras), tile):
        left = DeterminantBras(kernel, bras[first_bra : first_bra + tile]).all_frames()
        for first_ket in range(first_bra if same else 0, len(kets), tile):
            diagonal = same and first_ket == first_bra
            right = left if diagonal else DeterminantBras(kernel, kets[first_ket : first_ket + tile]).all_frames()
            _fill(kernel, left, right, origin, diagonal, result[first_bra:, first_ket:])
    return np.triu(result) + np.triu(result, 1).T if same else result


def _fill(kernel: Kernel, left: Frames, right: Frames, origin: float, upper_only: bool, out: Array) -> None:
    batch, count = max(1, int(_BATCH_BYTES // kernel.frame_bytes)), len(right.energy)
    jobs = [(bra, ket) for bra in range(len(left.energy)) for ket in range(bra if upper_only else 0, count, batch)]

    def task(start: int, stop: int) -> None:
        for bra, ket in jobs[start:stop]:
            rows = slice(ket, min(ket + batch, count))
            own, others = Frames(*(array[bra] for array in left)), Frames(*(array[rows] for array in right))
            out[bra, rows] = _row((kernel.alpha, kernel.beta), own, others, origin)

    share_out(task, len(jobs), 30 * len(jobs) * batch * kernel.pair_work)


def _row(electrons: tuple[int, int], bra: Frames, kets: Frames, origin: float) -> Array:
    """One bra with several kets. Singular pairs are interpolated as in `singular`, along the singular vectors of V."""
    overlaps = bra.basis @ kets.basis.swapaxes(2, 3)
    shifts, degrees = np.zeros_like(overlaps), np.zeros(len(overlaps), dtype=int)
    for spin, n in enumerate(electrons):
        left, values, right = np.linalg.svd(overlaps[:, spin, :n, :n])
        shifts[:, spin, :n, :n] = (left * (values < _SHIFT_BELOW)[:, None]) @ right
        degrees += (values < _SHIFT_BELOW).sum(axis=1)
    result = np.zeros(len(overlaps))
    for degree in np.unique(degrees):
        chosen = np.flatnonzero(degrees == degree)
        group = kets if len(chosen) == len(degrees) else Frames(*(array[chosen] for array in kets))
        for node, weight in zip(*(interpolation_rule(degree // 2 * 2 + 2) if degree else ([0], [1])), strict=True):
            result[chosen] += weight * _regular(electrons, overlaps[chosen] + node * shifts[chosen], bra, group, origin)
    return result


def _regular(electrons: tuple[int, int], overlaps: Array, bra: Frames, kets: Frames, origin: float) -> Array:
    count, _, size, _ = overlaps.shape
    determinant, z_bra, z_ket, holes, particles = np.ones(count), [], [], [], []
    for spin, n in enumerate(electrons):
        v, b, a, c = (overlaps[:, spin, rows, columns] for rows in np.s_[:n, n:] for columns in np.s_[:n, n:])
        inverse = np.linalg.inv(v)
        determinant *= np.linalg.det(v)
        z_bra.append((a @ inverse).swapaxes(1, 2).reshape(count, -1))
        z_ket.append((inverse @ b).reshape(count, -1))
        holes.append(np.ascontiguousarray(inverse.swapaxes(1, 2)))
        particles.append(c - a @ inverse @ b)

    def contract(spin: int, amplitudes: Array) -> Array:
        """R on the middle axis of (count, singles of this spin, x)."""
        n, columns = electrons[spin], amplitudes.shape[2]
        moved = holes[spin] @ amplitudes.reshape(count, n, (size - n) * columns)
        return (particles[spin][:, None] @ moved.reshape(count, n, size - n, columns)).reshape(amplitudes.shape)

    z_left, z_right = np.hstack(z_bra), np.hstack(z_ket)
    g_left, g_right = bra.fock + z_left @ bra.coupling, kets.fock + (kets.coupling @ z_right[:, :, None])[:, :, 0]
    total = bra.energy - origin + np.vecdot(bra.fock + g_left, z_left) / 2
    total *= kets.energy - origin + np.vecdot(kets.fock + g_right, z_right) / 2
    split = electrons[0] * (size - electrons[0])
    singles = np.s_[:split, split:]
    for spin, own in enumerate(singles):
        total += np.vecdot(g_left[:, own], contract(spin, g_right[:, own, None])[:, :, 0])
    for first, second, weight in ((0, 0, 0.25), (0, 1, 1.0), (1, 1, 0.25)):
        doubles = contract(second, contract(first, kets.coupling[:, singles[first], singles[second]]).swapaxes(1, 2))
        total += weight * doubles.reshape(count, -1) @ bra.coupling[singles[second], singles[first]].ravel()
    return determinant * total
