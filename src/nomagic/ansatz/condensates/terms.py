"""Checking a user's boson operator, and putting it in the form that the ansatz takes."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import ListedTerms, finite_array, listed_terms
from nomagic.ansatz.condensates.ansatz import BosonTerms
from nomagic.errors import InputError

TwoBody = ArrayLike | ListedTerms | None


def parse_terms(one_body: ArrayLike, two_body: TwoBody, constant: float = 0.0) -> BosonTerms:
    h = finite_array("one_body", one_body)
    if h.ndim != 2 or h.shape[0] != h.shape[1] or not h.size:
        raise InputError(f"one_body must be a square matrix, not of shape {h.shape}")
    if two_body is None or isinstance(two_body, Mapping):
        indices, values = listed_terms(two_body or {}, len(h))
    else:
        tensor = finite_array("two_body", two_body)
        if tensor.shape != h.shape * 2:
            raise InputError(f"two_body must have shape {h.shape * 2}, not {tensor.shape}")
        indices, values = np.argwhere(tensor), tensor[tensor != 0]
    offset = finite_array("constant", constant)
    if np.iscomplexobj(offset):
        raise InputError("the constant is complex, so the operator is not Hermitian")
    return BosonTerms(h, *merge_terms(indices, values), float(offset))


def merge_terms(indices: Array, values: Array) -> tuple[Array, Array]:
    """Bosons commute, so order the two created orbitals and the two removed ones, and add up equal terms."""
    ordered = np.empty_like(indices)
    ordered[:, ::2], ordered[:, 1::2] = np.sort(indices[:, ::2]), np.sort(indices[:, 1::2])
    distinct, which = np.unique(ordered, axis=0, return_inverse=True)
    sums = np.zeros(len(distinct), dtype=values.dtype)
    np.add.at(sums, which.ravel(), values)
    return distinct, sums


def two_body_difference(terms: BosonTerms, indices: Array, values: Array) -> float:
    """The largest difference from another list of two-body terms, relative to the largest term."""
    _, difference = merge_terms(np.vstack([terms.indices, indices]), np.r_[terms.values, -values])
    return float(abs(difference).max(initial=0) / (abs(terms.values).max(initial=0) or 1))
