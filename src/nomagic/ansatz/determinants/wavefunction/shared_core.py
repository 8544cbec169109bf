"""Two states without the core that all their determinants share, in the few orbitals that are then left."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nomagic.arrays import Array

_SAME, _UNUSED = 1e-11, 1e-14


class Split(NamedTuple):
    core: Array  # (frozen, M)
    span: Array  # (left, M): the basis of `bra` and `ket`
    bra: Any
    ket: Any


def split_off_core(bra: Any, ket: Any, bras: Array, kets: Array) -> Split | None:
    """`bras` and `kets` are their orthonormal orbitals (N, electrons, M). None if no first orbital is shared."""
    alpha = bra.alpha.shape[2]
    most, frozen = min(alpha, bra.beta.shape[2]) - 1, 0
    while frozen < most and all(
        abs(rows[:, [frozen, alpha + frozen]] - bras[0, frozen]).max() < _SAME for rows in (bras, kets)
    ):
        frozen += 1
    if not frozen:
        return None
    spins = [[rows[:, frozen:alpha], rows[:, alpha + frozen :]] for rows in (bras, kets)]
    used = np.vstack([rows.reshape(-1, bras.shape[2]) for pair in spins for rows in pair])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(used, mode="r"), full_matrices=False)
    span = directions[sizes**2 > _UNUSED]
    states = (
        replace(state, alpha=span @ up.mT, beta=span @ down.mT, metric=np.eye(len(span)))
        for state, (up, down) in zip((bra, ket), spins, strict=True)
    )
    return Split(bras[0, :frozen], span, *states)
