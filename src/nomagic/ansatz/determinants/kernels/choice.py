"""Which kernel evaluates a pair of determinants. The first row that applies is taken.

There are n electrons in M orbitals, with X ≈ n M single excitations. A kernel with frames also pays for each bra's:
n M⁴ operations from whole integrals, or r X² from r factors. A nearly singular pair costs up to nine regular ones.
With spin rotations of the kets, the cost is that of each rotation, and is twice as much in the framed kernel.

    Kernel           When                                                          Frames     Cost of a pair
    residual_pairs   the variance and second order, always                         both       n² M³
    sparse_pairs     a short list of t terms: a lattice, or S² alone if X > 1000   none       n² M + n t
    factored_pairs   r factors, no rotations, too few kets to repay a frame        none       r n² M
    framed_pairs     otherwise                                                     the bra's  X² + n M²
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import FrameBuilder, Frames, fill_bases
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction
from nomagic.ansatz.determinants.kernels.blocks import KetRotations
from nomagic.ansatz.determinants.kernels.factored_pairs import FactoredPairs
from nomagic.ansatz.determinants.kernels.sparse_pairs import SparsePairs
from nomagic.ansatz.determinants.kernels.spin_square import add_spin_square, spin_square_terms
from nomagic.runtime.threads import share_out

_LEAST_FRAME_WORK = 1e8  # below it, NumPy's overheads decide against the factored kernel
_LARGEST_SPIN_FRAME = 1000  # single excitations
_FEWEST_SINGLES_FOR_FLOAT32 = 120  # with fewer, W z is a small part of the work

Frameless = SparsePairs | FactoredPairs


class Kernel:
    """An operator with one- and two-body terms: how it builds frames, any way to do without, and what they cost."""

    def __init__(
        self, size: int, electrons: tuple[int, int], build: FrameBuilder, frameless: Frameless | None = None
    ) -> None:
        self.size, self.build, self.frameless = size, build, frameless
        self.alpha, self.beta = electrons
        self.electrons = self.alpha + self.beta
        self.singles = sum(count * (size - count) for count in electrons)
        self.frame_bytes = 8 * (self.singles**2 + 1)
        self.frame_work = self.electrons * size**3 * (size + 3 * self.electrons)
        self.pair_work = 2 * self.singles**2 + 6 * self.electrons * size**2

    @property
    def gains_from_single_precision(self) -> bool:
        return self.frameless is None and self.singles >= _FEWEST_SINGLES_FOR_FLOAT32

    def without_frames(self, kets: int, rotations: KetRotations | None) -> Frameless | None:
        """The sparse or the factored kernel, if that is the one for so many kets."""
        if isinstance(self.frameless, FactoredPairs):
            frame_work = len(self.frameless.factors[0]) * float(self.singles) ** 2
            if rotations is not None or frame_work <= max(kets * self.frameless.pair_work, _LEAST_FRAME_WORK):
                return None
        return self.frameless

    def slopes(self, rotations: KetRotations | None) -> int:
        """The numbers that a pair keeps for the gradient in the framed kernel: ∂H/∂[V; X], then ∂S/∂V."""
        if rotations is None:
            return self.electrons * self.size + self.alpha**2 + self.beta**2
        return self.electrons * (2 * self.size + self.electrons)

    def empty_frames(self, count: int, dtype: type = np.float64) -> Frames:
        singles, basis = self.singles, np.empty((count, 2, self.size, self.size))
        return Frames(basis, np.empty(count), np.empty((count, singles)), np.empty((count, singles, singles), dtype))

    def frames(self, components: Array, dtype: type = np.float64) -> Frames:
        """Of the determinants `components` (B, electrons × M), with W in the precision `dtype`."""
        count, orbitals = len(components), self.orbitals(components)
        frames = self.empty_frames(count, dtype)

        def task(start: int, stop: int) -> None:
            self.build(orbitals[start:stop], Frames(*(array[start:stop] for array in frames)))

        share_out(task, count, count * self.frame_work)
        return frames

    def orbitals(self, components: Array) -> Array:
        return np.ascontiguousarray(components, dtype=float).reshape(len(components), self.electrons, self.size)


def frameless_pairs(integrals: Integrals, spin_penalty: float) -> Frameless | None:
    """The kernel without frames that the form of these integrals allows."""
    one_body, two_body, electrons = integrals.one_body, integrals.two_body, integrals.electrons
    if isinstance(two_body, FactoredInteraction):
        return FactoredPairs(one_body, two_body.factors, electrons, integrals.constant, spin_penalty)
    if not isinstance(two_body, SparseInteraction):
        return None
    indices, values, constant = spin_square_terms(integrals.size, sum(electrons))
    least, terms = abs(electrons[0] - electrons[1]) / 2, two_body.plus(indices, spin_penalty * values)
    constant = integrals.constant + spin_penalty * (constant - least * (least + 1))
    return SparsePairs(one_body, terms.indices, terms.values, electrons, constant)


def spin_square_kernel(size: int, electrons: tuple[int, int]) -> Kernel:
    """S² as the operator, in units of ħ²."""

    def build(orbitals: Array, frames: Frames) -> None:
        fill_bases(orbitals, electrons[0], frames)
        for array in frames[1:]:
            array.fill(0.0)
        add_spin_square(frames, electrons, 1.0)

    kernel = Kernel(size, electrons, build)
    if kernel.singles > _LARGEST_SPIN_FRAME:
        indices, values, constant = spin_square_terms(size, sum(electrons))
        kernel.frameless = SparsePairs(np.zeros((2, size, size)), indices, values, electrons, constant)
    return kernel
