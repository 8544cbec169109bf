"""Configuration state functions (CSFs): the open shells of each configuration, coupled one by one to a total spin."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.strings import list_strings


class SpinFunctions(NamedTuple):
    """Those of one configuration are adjacent, and they come in the same order for every S_z."""

    matrix: sparse.csr_array  # (determinants, CSFs), with orthonormal columns
    open_shells: Array  # (CSFs,): as bit masks
    #: The configuration of each determinant, and of each CSF.
    of_determinants: Array
    of_functions: Array


@lru_cache(maxsize=24)
def build_spin_functions(size: int, electrons: tuple[int, int], multiplicity: int) -> SpinFunctions:
    """For (n_α, n_β) electrons in `size` orbitals."""
    (alpha, occupied), (beta, _) = (list_strings(size, count) for count in electrons)
    # From all alpha electrons before all beta ones, to the order of the orbitals.
    passes = np.zeros((len(alpha), len(beta)), dtype=np.uint8)
    for orbitals in occupied.T:
        passes ^= np.bitwise_count(((1 << orbitals) - 1)[:, None] & beta)
    signs, paired, single = (
        1.0 - 2.0 * (passes.ravel() & 1),
        (alpha[:, None] & beta).ravel(),
        (alpha[:, None] ^ beta).ravel(),
    )
    counts, two_sz = np.bitwise_count(single), electrons[0] - electrons[1]
    order = np.lexsort((paired, single, counts))  # stable, so a configuration's determinants ascend in alpha
    blocks, open_shells, of_determinants, of_functions, first = [], [], [], [], 0
    for count, members in enumerate(np.split(order, np.cumsum(np.bincount(counts))[:-1])):
        if len(members):
            coupling = _couple(count, multiplicity - 1, two_sz)
            numbers = first + np.arange(len(members) // len(coupling))
            blocks.append(_repeat_on_diagonal(coupling, len(numbers)))
            open_shells.append(np.repeat(single[members[:: len(coupling)]], coupling.shape[1]))
            of_determinants.append(np.repeat(numbers, len(coupling)))
            of_functions.append(np.repeat(numbers, coupling.shape[1]))
            first += len(numbers)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    matrix = _join_on_diagonal(blocks)[places]
    matrix.data *= np.repeat(signs, np.diff(matrix.indptr))
    joined = np.concatenate(open_shells), np.concatenate(of_determinants)[places], np.concatenate(of_functions)
    return SpinFunctions(matrix, *joined)


@lru_cache(maxsize=24)
def split_by_irrep(
    size: int, electrons: tuple[int, int], labels: tuple[int, ...]
) -> list[tuple[int, Array, sparse.csr_array]]:
    """The CSFs with S = S_z, for orbitals whose irreps multiply by XOR: each irrep, its CSFs, and those as rows."""
    functions = build_spin_functions(size, electrons, electrons[0] - electrons[1] + 1)
    irreps, rows = np.zeros_like(functions.open_shells), functions.matrix.T.tocsr()
    for orbital, label in enumerate(labels):
        irreps ^= (functions.open_shells >> orbital & 1) * label
    members = {irrep: np.flatnonzero(irreps == irrep) for irrep in np.unique(irreps).tolist()}
    return [(irrep, chosen, rows[chosen] if len(members) > 1 else rows) for irrep, chosen in members.items()]


def _repeat_on_diagonal(block: Array, count: int) -> sparse.csr_array:
    rows, columns = np.nonzero(block)
    indices = (np.arange(count)[:, None] * block.shape[1] + columns).ravel()
    starts = np.r_[0, np.cumsum(np.tile(np.bincount(rows, minlength=len(block)), count))]
    shape = count * len(block), count * block.shape[1]
    return sparse.csr_array((np.tile(block[rows, columns], count), indices, starts), shape=shape)


def _join_on_diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    """SciPy's `block_diag` goes through coordinates, and takes several times as long."""
    offsets = np.cumsum([0, *(block.shape[1] for block in blocks)])
    indices = np.concatenate([block.indices + offset for block, offset in zip(blocks, offsets, strict=False)])
    starts = np.r_[0, np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks]))]
    data = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, offsets[-1]))


@cache
def _couple(count: int, two_s: int, two_sz: int) -> Array:
    """(arrangements, couplings) of `count` spins, by Clebsch-Gordan coefficients. The last spin varies slowest."""
    ups = (count + two_sz) // 2
    rows = math.comb(count, ups) if 0 <= ups <= count else 0
    if not (rows and abs(two_sz) <= two_s <= count):
        return np.zeros((rows, 0))
    if count == 0:
        return np.ones((1, 1))
    columns = []
    for before in (two_s - 1, two_s + 1):
        along, against = ((before + 1 + sign * two_sz) / (2 * before + 2 or 1) for sign in (1, -1))
        up, down = (along**0.5, against**0.5) if before < two_s else (-(against**0.5), along**0.5)
        parts = down * _couple(count - 1, before, two_sz + 1), up * _couple(count - 1, before, two_sz - 1)
        width = max(part.shape[1] for part in parts)
        columns.append(np.vstack([part if part.shape[1] else np.zeros((len(part), width)) for part in parts]))
    return np.hstack(columns)
