"""The overlap of two vectors that each hold a determinant with its single and double excitations, such as H|K>.

Each is given as a frame: the weight E of its determinant, its singles f and its doubles W. Let [V B; A C] be the
overlaps of all the bra's spin orbitals with the ket's, the occupied ones first. Then by Wick's theorem

    z_bra = (A V⁻¹)ᵀ      z_ket = V⁻¹ B      R[ia, kc] = V⁻¹[k, i] (C − A V⁻¹ B)[a, c]
    overlap = det V (e_bra e_ket + g_bra·R g_ket + ¼ Σ W_bra ∘ R W_ket Rᵀ)

with e and g as in `framed_pairs`. Unless the ket's spins are rotated, R is diagonal in the spin, and its other blocks
are skipped. Singular pairs are interpolated as in `singular`. The loops are in residual_pairs.cpp.

The last term is nearly all of the work. Where the error that a pair is allowed covers it, that term is formed in single
precision, and a rotation whose overlap is smaller still is left out.
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.runtime.native import call


def scratch_bytes(size: int, electrons: tuple[int, int], rotated: bool) -> float:
    """Of one thread: both sides' doubles, and the ket's with its holes transformed, in both precisions."""
    most, holes = max(electrons), sum(electrons) if rotated else max(electrons)
    return 12.0 * (size - min(electrons)) ** 2 * (6 * most**2 + holes * (most + holes))


def norms(frames: Frames) -> Array:
    """(2, B): of each whole vector, and of its doubles."""
    couplings = frames.coupling.reshape(len(frames.coupling), -1)
    doubles = np.vecdot(couplings, couplings) / 4
    return np.sqrt([frames.energy**2 + np.vecdot(frames.fock, frames.fock) + doubles, doubles])


class ResidualPairs:
    """The overlaps above, for `size` orbitals. `action` (T, 2, 2) rotates the kets' spins, as in `KetRotations`."""

    def __init__(self, size: int, electrons: tuple[int, int], action: Array | None) -> None:
        (alpha, beta), self._shape = electrons, (size, *electrons, action is not None)
        #: Of the rows of a frame's two bases stacked: the occupied orbitals, then the virtual ones.
        self._order = np.r_[:alpha, size : size + beta, alpha:size, size + beta : 2 * size]
        spins = self._order // size
        self._factors = (np.eye(2)[None] if action is None else action).swapaxes(1, 2)[:, spins[:, None], spins].copy()

    def row(self, bra: Frames, kets: Frames, chosen: Array, sizes: Array | float = np.inf) -> Array:
        """(T, chosen): one bra with the chosen kets.

        `sizes` (2, T, chosen) are the products of the two sides' `norms`, over the error that an element may have.
        """
        left, right = (self._spinors(basis) for basis in (bra.basis, kets.basis[chosen]))
        out, each = np.zeros((len(self._factors), len(chosen))), np.empty((2, len(self._factors), len(chosen)))
        each[...] = sizes
        bra_terms = float(bra.energy[0]), np.ascontiguousarray(bra.fock[0]), np.ascontiguousarray(bra.coupling[0])
        ket_terms = len(kets.energy), *kets[1:], len(chosen), np.ascontiguousarray(chosen, np.int64)
        call("residual_row", *self._shape, len(out), self._factors, *bra_terms, *ket_terms, left @ right.mT, each, out)
        return out

    def _spinors(self, bases: Array) -> Array:
        return bases.reshape(len(bases), len(self._order), -1).take(self._order, axis=1)
