"""<L|(H − origin) exp(−τF) (H − origin)|K> between determinants: whole matrices, in tiles and among threads.

In a determinant's own frame, H|K> has only singles and doubles, and so has what exp(−τF) makes of it. At τ = 0 these
are the elements of the variance.
"""

import numpy as np

from nomagic.ansatz.determinants.kernels.choice import Kernel
from nomagic.ansatz.determinants.kernels.residual_pairs import ResidualPairs, norms
from nomagic.ansatz.determinants.second_order.damping import damped
from nomagic.arrays import Array
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.threads import share_out
from nomagic.solver.capabilities import Damping


def residual_overlaps(
    kernel: Kernel,
    bras: Array,
    kets: Array,
    origin: float,
    damping: Damping | None,
    wanted: Array,
    action: Array | None = None,
    shares: Array | None = None,
) -> Array:
    """(times, turns, L, K), for the turns `action` of the kets' spins. It is zero where not `wanted`.

    If that holds numbers, as `Residuals` allows, the turns' errors count with their `shares`.
    """
    turn_demands = np.ones((1, 1)) if shares is None else abs(shares)[:, None] * np.sqrt(len(shares))
    times = np.zeros(1) if damping is None else damping.times
    result = np.zeros((len(times), 1 if action is None else len(action), len(bras), len(kets)))
    tile, electrons = max(1, int(spare_bytes() / 2 / kernel.frame_bytes)), (kernel.alpha, kernel.beta)

    def fill(first: int) -> None:
        right, columns = kernel.frames(kets[first : first + tile]), wanted[:, first : first + tile]
        right.energy[...] -= origin
        is_exact = wanted.dtype == bool
        demands = columns if is_exact else norms(right)[:, None] * columns
        # Threads take the next bra as they become free, the longest rows first.
        waiting = iter(sorted(np.flatnonzero(columns.any(axis=1)), key=lambda bra: -np.count_nonzero(columns[bra])))

        def task(*_: int) -> None:
            pairs, plain = ResidualPairs(kernel.size, electrons, action), kernel.empty_frames(1)
            for bra in waiting:
                kernel.build(kernel.orbitals(bras[[bra]]), plain)
                plain.energy[...] -= origin
                chosen = np.flatnonzero(columns[bra])
                for at, time in enumerate(times):
                    left = damped(plain, electrons, damping.operator, time) if damping and time else plain
                    sizes = np.inf if is_exact else turn_demands * (norms(left) * demands[:, bra, chosen])[:, None]
                    result[at][:, bra, first + chosen] = pairs.row(left, right, chosen, sizes)

        share_out(task, len(bras), 30 * int(np.count_nonzero(columns)) * len(times) * kernel.pair_work)

    for first in range(0, len(kets), tile):
        fill(first)
    return result
