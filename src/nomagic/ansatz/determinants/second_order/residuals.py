"""<L|(H − origin) exp(−τF) (H − origin)|K> between determinants: whole matrices, in tiles and among threads.

In the frame of K, H|K> has only singles and doubles, and so has what exp(−τF) makes of it. At τ = 0 these
are the elements of the variance.
"""

from collections.abc import Sequence

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.kernels.choice import Kernel
from nomagic.ansatz.determinants.kernels.residual_pairs import ResidualPairs, norms
from nomagic.ansatz.determinants.second_order.damping import damp_frame
from nomagic.runtime.memory import spare_bytes
from nomagic.runtime.threads import share_out
from nomagic.solver.capabilities import Damping

#: The rotations of the kets' spins (T, 2, 2), their weights, and the pairs (L, K) that they serve.
Rule = tuple[Array | None, Array, Array]


def residual_overlaps(
    kernel: Kernel,
    bras: Array,
    kets: Array,
    origin: float,
    damping: Damping | None,
    wanted: Array,
    rules: Sequence[Rule] = (),
) -> Array:
    """(times, L, K), summed over the spin rotations of any `rules`, in units of energy squared.

    `wanted` (L, K) is a mask, or 1 over the error that each element may have. Where it is 0, so is the result.
    """
    rules = rules or [(None, np.ones(1), wanted != 0)]
    times = np.zeros(1) if damping is None else damping.times
    result = np.zeros((len(times), len(bras), len(kets)))
    tile, electrons = max(1, int(spare_bytes() / 2 / kernel.frame_bytes)), (kernel.alpha, kernel.beta)

    def fill(first: int) -> None:
        right, columns = kernel.frames(kets[first : first + tile]), wanted[:, first : first + tile]
        right.energy[...] -= origin
        is_exact = wanted.dtype == bool
        demands = columns if is_exact else norms(right)[:, None] * columns
        # Threads take the next bra as they become free, the longest rows first.
        waiting = iter(sorted(np.flatnonzero(columns.any(axis=1)), key=lambda bra: -np.count_nonzero(columns[bra])))

        def add_row(bra: int, left: Frames, rule: Rule, out: Array) -> None:
            action, shares, served = rule
            if len(chosen := np.flatnonzero(columns[bra] * served[bra, first : first + tile])):
                scales = abs(shares)[:, None] * np.sqrt(len(shares))
                sizes = np.inf if is_exact else scales * (norms(left) * demands[:, bra, chosen])[:, None]
                pairs = ResidualPairs(kernel.size, electrons, action)
                out[first + chosen] = shares @ pairs.row(left, right, chosen, sizes)

        def task(*_: int) -> None:
            plain = kernel.empty_frames(1)
            for bra in waiting:
                kernel.build(kernel.orbitals(bras[[bra]]), plain)
                plain.energy[...] -= origin
                for at, time in enumerate(times):
                    left = damp_frame(plain, electrons, damping.operator, time) if damping and time else plain
                    for rule in rules:
                        add_row(int(bra), left, rule, result[at, bra])

        share_out(task, len(bras), 30 * int(np.count_nonzero(columns)) * len(times) * kernel.pair_work)

    for first in range(0, len(kets), tile):
        fill(first)
    return result
