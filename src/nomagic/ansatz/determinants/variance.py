"""<L|(H − origin)²|K> between determinants. In a determinant's own frame, H|K> has only singles and doubles."""

import numpy as np

from nomagic.ansatz.determinants.elements import Kernel
from nomagic.ansatz.determinants.frames import Frames
from nomagic.ansatz.determinants.residual_pairs import ResidualPairs
from nomagic.arrays import Array
from nomagic.runtime.lanes import LANES
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.threads import share_out


def squared_elements(kernel: Kernel, bras: Array, kets: Array, origin: float, action: Array | None = None) -> Array:
    """(T, L, K), for the T turns `action` of the kets' spins. Without them, T is 1."""
    result = np.zeros((1 if action is None else len(action), len(bras), len(kets)))
    tile = max(1, int(spare_bytes() / 3 / kernel.frame_bytes))
    for first_bra in range(0, len(bras), tile):
        left = _residuals(kernel, bras[first_bra : first_bra + tile], origin)
        for first_ket in range(0, len(kets), tile):
            right = _residuals(kernel, kets[first_ket : first_ket + tile], origin)
            _fill(kernel, left, right, action, result[:, first_bra:, first_ket:])
    return result


def _residuals(kernel: Kernel, components: Array, origin: float) -> Frames:
    count, orbitals = len(components), kernel.orbitals(components)
    padded = np.zeros(count * kernel.singles**2 + LANES)
    frames = kernel.empty_frames(count)._replace(
        coupling=padded[:-LANES].reshape(count, kernel.singles, kernel.singles)
    )

    def task(start: int, stop: int) -> None:
        kernel.build(orbitals[start:stop], Frames(*(array[start:stop] for array in frames)))

    share_out(task, count, count * kernel.frame_work)
    frames.energy[...] -= origin
    return frames


def _fill(kernel: Kernel, left: Frames, right: Frames, action: Array | None, out: Array) -> None:
    kets = np.arange(len(right.energy))

    def task(start: int, stop: int) -> None:
        pairs = ResidualPairs(kernel.size, (kernel.alpha, kernel.beta), action)
        for bra in range(start, stop):
            out[:, bra, : len(kets)] = pairs.row(left, bra, right, kets)

    share_out(task, len(left.energy), 30 * len(left.energy) * len(kets) * kernel.pair_work)
