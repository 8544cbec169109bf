"""The orbitals' irreps under an abelian group that nobody has named, from which integrals vanish."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from nomagic.ansatz.binary import null_space
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction
from nomagic.ansatz.determinants.hamiltonian.symmetry import PointGroup

_ROUNDING = 1e-6  # in units of the energy scale: what a mean field that ignored the symmetry leaves of a zero
_MOST_GENERATORS = 3  # as in D2h
_MOST_CLASSES = 62  # the bits of an integer


def hidden_point_group(integrals: Integrals, scale: float) -> PointGroup | None:
    """An operation changes the signs of some orbitals, and no integral may have an odd number of those."""
    least, two_body = _ROUNDING * scale, integrals.two_body
    count, classes = connected_components(abs(integrals.one_body).max(axis=0) >= least)
    if not 1 < count <= _MOST_CLASSES:
        return None
    bits = 1 << classes.astype(np.int64)
    if isinstance(two_body, SparseInteraction):
        rows = set(np.bitwise_xor.reduce(bits[two_body.indices[abs(two_body.values) >= least]], axis=1).tolist())
    elif isinstance(two_body, DenseInteraction):
        three, rows = bits[:, None, None] ^ bits[:, None] ^ bits, set()
        for tensor in two_body.tensors:
            for bit, block in zip(bits, tensor, strict=True):
                rows.update((bit ^ np.unique(three[abs(block) >= least])).tolist())
    else:
        return None
    # The first orbital keeps its sign, since an overall one makes no new operation.
    generators = null_space([*rows, int(bits[0])], count)[:_MOST_GENERATORS]
    if not generators:
        return None
    labels = sum(((bits & generator) > 0) << place for place, generator in enumerate(generators))
    names = {irrep: f"irrep{irrep + 1}" for irrep in range(8)}
    return PointGroup("the integrals' symmetry", names, np.asarray(labels), rounding=_ROUNDING)
