"""Two-electron integrals over packed pairs p ≥ q, as files hold them."""

import math

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Interaction
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction, is_sparse

#: Up to so many orbitals a sparse interaction is saved whole, as version 1 of the format holds it.
_MOST_SAVED_WHOLE = 64


def pair_index(size: int) -> Array:
    """(M, M): where the pair (p, q) or (q, p) stands in a packed lower triangle."""
    high, low = np.maximum.outer(range(size), range(size)), np.minimum.outer(range(size), range(size))
    return high * (high + 1) // 2 + low


def unpack_last(packed: Array) -> Array:
    """(..., pairs) to (..., M, M)."""
    return np.take(packed, pair_index((math.isqrt(8 * packed.shape[-1] + 1) - 1) // 2), axis=-1)


def unpack_pairs(packed: Array) -> Array:
    """(pairs, pairs) to (M, M, M, M)."""
    half = unpack_last(packed)
    return half[pair_index(half.shape[1])]


def pack_interaction(interaction: Interaction) -> dict[str, Array]:
    """The datasets of a saved file. Pairs are packed wherever (pq|rs) = (pq|sr)."""
    if isinstance(interaction, SparseInteraction):
        size, indices, values = interaction.size, interaction.indices, interaction.values
        if size > _MOST_SAVED_WHOLE:
            return {"two_body_indices": indices, "two_body_values": values}
        if interaction.differs_from(indices[:, [0, 1, 3, 2]], values) < 1e-12:
            packed = np.zeros((1, *[size * (size + 1) // 2] * 2))
            packed[0][tuple(pair_index(size)[indices[:, ::2], indices[:, 1::2]].T)] = values
            return {"two_body": packed}
    if isinstance(interaction, FactoredInteraction):
        p, q = np.tril_indices(interaction.factors[0].shape[1])
        return {"factors": np.array([factors[:, p, q] for factors in interaction.factors])}
    if not all(has_real_orbital_symmetry(tensor) for tensor in interaction.tensors):
        return {"two_body": np.array(interaction.tensors)}
    p, q = np.tril_indices(len(interaction.tensors[0]))
    return {"two_body": np.array([tensor[p[:, None], q[:, None], p, q] for tensor in interaction.tensors])}


def unpack_interaction(arrays: dict[str, Array]) -> Interaction:
    if "factors" in arrays:
        return FactoredInteraction(tuple(unpack_last(factors) for factors in arrays["factors"]))
    if "two_body_values" in arrays:
        return SparseInteraction(arrays["one_body"].shape[1], arrays["two_body_indices"], arrays["two_body_values"])
    return from_tensors(tuple(unpack_pairs(part) if part.ndim == 2 else part for part in arrays["two_body"]))


def from_tensors(tensors: tuple[Array, ...]) -> DenseInteraction | SparseInteraction:
    """Hold one or three (M, M, M, M) tensors whole, or as a list of terms if that is short."""
    if len(tensors) == 1 and is_sparse(len(tensor := tensors[0]), int(np.count_nonzero(tensor))):
        return SparseInteraction(len(tensor), np.argwhere(tensor), tensor[tensor != 0])
    return DenseInteraction(tensors)


def has_real_orbital_symmetry(tensor: Array) -> bool:
    """Whether (pq|rs) = (pq|sr)."""
    return all(np.allclose(part, part.swapaxes(1, 2), rtol=0, atol=1e-9) for part in tensor)
