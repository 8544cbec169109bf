"""Matrix elements between determinants, and their derivatives, in the bra's frame. The loops are in framed_pairs.cpp.

The ket's orbitals in the bra's basis are [V; X], and its Thouless amplitudes are Z = X V⁻¹. With z for Z flattened:

    S = det V      g = f + W z      e = E + ½ (f + g)·z      H = S e
    ∂S/∂[V; X] = S [1; 0] V⁻ᵀ       ∂H/∂[V; X] = S [e − Zᵀg; g] V⁻ᵀ

For plain kets each spin has a V and a Z, and S is the product of two determinants. Spin-rotated kets have one V over
all electrons, and Z gains two blocks that flip a spin. Those meet only each other, through the alpha-beta block of W
with its two virtual indices exchanged. A ket is brought into the bra's frame once, and each rotation only rescales it.

W z is most of the work, and is formed in the precision of the frames' W. All else is in double precision, because the
coefficients of nearly equal determinants are large, and would magnify any error in S or in E.
"""

from functools import partial

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.blocks import BlockElements, Blocks, KetRotations, rotation_arguments
from nomagic.runtime.native import call


def evaluate_blocks(frames: Frames, alpha: int, kets: Array, rotations: KetRotations | None, out: Blocks) -> None:
    """Fill `out` for the bras whose frames these are, and the `kets` in blocks."""
    blocks, size, electrons, _ = kets.shape
    bras = size, alpha, electrons - alpha, len(frames.basis), *frames, frames.coupling.itemsize
    call("framed_pairs", *bras, *rotation_arguments(rotations, alpha), blocks, kets, out.slopes.shape[2], *out)


def framed_elements(bases: Array, alpha: int, kets: Array, count: int, rotated: bool, out: Blocks) -> BlockElements:
    """Once `out` has been filled for all the bras, and for `count` kets."""
    blocks, size, electrons, _ = kets.shape
    bras = size, alpha, electrons - alpha, rotated, len(bases), bases
    add_up = partial(call, "sum_framed_slopes", *bras, blocks, out.slopes)
    return BlockElements(*out.matrices(count), add_up, kets.shape, 3 * len(bases) * kets.size * size * (1 + rotated))
