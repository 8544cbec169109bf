"""What the numbers of an FCIDUMP say of its orbitals, whatever its header claims.

Real orbitals give (pq|rs) = (pq|sr), and a reader fills one in from the other. Complex ones with real integrals keep
only (pq|rs) = (rs|pq) = (qp|sr) = (sr|qp). So each set of eight is two sets of four, which are called its halves here.
"""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.packing import pair_index
from nomagic.errors import InputError
from nomagic.io.fcidump_records import Records

COMPLEX_ORBITALS = "whose integrals lack 8-fold symmetry: list every permutation of them, or use real orbitals"
_NOTABLE = 1e-6  # far above the cut-off below which programs leave integrals out
_FOURFOLD = ((0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0))


def has_fourfold_listing(records: Records, two: Array, size: int) -> bool:
    """Whether the file lists every permutation of its integrals, and some halves are absent, and so zero.

    A file that lists each half once, and lacks some, could be either kind, and is refused.
    """
    indices = records.indices[two] - 1
    rising = (indices[:, 0] > indices[:, 1], indices[:, 2] > indices[:, 3])
    chosen = (indices[:, 0] != indices[:, 1]) & (indices[:, 2] != indices[:, 3]) & (abs(records.values[two]) > _NOTABLE)
    halves = (rising[0] != rising[1])[chosen]
    if not halves.any() and rising[0][chosen].all():  # the usual order, which needs no more thought
        return False
    indices = indices[chosen]
    pairs = np.sort(pair_index(size)[indices[:, ::2], indices[:, 1::2]], axis=1)
    keys, first, counts = np.unique(2 * (pairs @ [size**2, 1]) + halves, return_index=True, return_counts=True)
    alone = ~np.isin(keys ^ 1, keys) & (abs(records.values[two][chosen][first]) > 2 * _NOTABLE)
    if not alone.any():
        return False
    if (counts >= np.where(pairs[first, 0] == pairs[first, 1], 2, 4)).all():
        return True
    if (counts == 1).all() and np.isin(keys ^ 1, keys).any():
        record = np.flatnonzero(two)[chosen][first[alone.argmax()]]
        cause = "this has no partner (pq|sr), though other integrals do"
        records.refuse(record, f"{cause}. That is the mark of complex orbitals, {COMPLEX_ORBITALS}")
    return False


def fill_fourfold(records: Records, two: Array, size: int) -> Array:
    """(M, M, M, M), from the records under the mask `two`, with only the symmetry of complex orbitals."""
    tensor, indices = np.zeros((size,) * 4), records.indices[two].T - 1
    for order in _FOURFOLD:
        tensor[tuple(indices[list(order)])] = records.values[two]
    return tensor


def require_chemists_spatial(name: str, one_body: Array, two_body: Array, *, vouched: bool) -> None:
    """Refuse physicists' order, and spin orbitals unless the header has `vouched` for spatial ones.

    `two_body` is whole, or over packed pairs.
    """
    size = len(one_body)
    index = pair_index(size) if two_body.ndim == 2 else np.arange(size**2).reshape(size, size)
    matrix = two_body.reshape(index.max() + 1, -1)
    coulomb, exchange = matrix[np.ix_(index.diagonal(), index.diagonal())], matrix[index, index.T]
    others = ~np.eye(size, dtype=bool)
    if size > 1 and (matrix[index, index] > coulomb)[others].all() and (coulomb > 0).all():
        raise InputError(
            f"{name}: every (pq|pq) exceeds its (pp|qq), so these look like physicists' <pq|rs>: an FCIDUMP needs "
            "chemists' order, with the two middle indices swapped"
        )
    if vouched or size % 2 or not (coulomb.diagonal() > 0).all():
        return
    orbitals = np.arange(size)
    for layout, beta in (("alternate", orbitals % 2 == 1), ("are in two blocks", orbitals >= size // 2)):
        across = np.not_equal.outer(beta, beta)
        # Two spatial orbitals that repel each other as they do themselves lie in one place, and so have exchange.
        shares = coulomb[np.ix_(~beta, beta)].max(axis=1) / coulomb.diagonal()[~beta]
        if max(abs(one_body[across]).max(), abs(exchange[across]).max()) < 1e-10 and np.median(shares) > 0.9:
            cure = "add UHF=.TRUE." if layout == "alternate" else f"set NORB={size // 2}"
            raise InputError(
                f"{name}: these look like spin orbitals whose spins {layout}: they come in pairs that no integral "
                f"mixes. If so, {cure} in the header; if they are spatial orbitals, add UHF=.FALSE."
            )
