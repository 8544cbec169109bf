"""Checks on the numbers that define a Hamiltonian."""

from collections.abc import Mapping

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError

#: The relative asymmetry that is put down to rounding.
HERMITIAN_TOLERANCE = 1e-8
#: Two-body terms (pq|rs), by their four orbitals.
ListedTerms = Mapping[tuple[int, int, int, int], complex]


def finite_array(name: str, values: object) -> Array:
    """As floats, or as complex numbers if any has an imaginary part."""
    try:
        array = np.asarray(values)
        array = array.astype(complex if np.iscomplexobj(array) or array.dtype == object else float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is not finite")
    return array.real if np.iscomplexobj(array) and not array.imag.any() else array


def real_array(name: str, values: object) -> Array:
    if np.iscomplexobj(array := finite_array(name, values)):
        raise InputError(f"{name} is complex: determinants are real, and need real integrals")
    return array


def require_hermitian(name: str, array: Array, adjoint: Array) -> None:
    difference = abs(array - adjoint)
    if difference.max(initial=0) > HERMITIAN_TOLERANCE * abs(array).max(initial=0):
        index = [int(position) for position in np.unravel_index(difference.argmax(), difference.shape)]
        raise InputError(f"{name} is not Hermitian: element {index} differs from its adjoint by {difference.max():.2g}")


def listed_terms(two_body: ListedTerms, size: int) -> tuple[Array, Array]:
    """The indices (terms, 4) and the values of a dictionary from (p, q, r, s)."""
    keys, values, orbitals = list(two_body), finite_array("two_body", list(two_body.values())), set(range(size))
    if values.ndim != 1 or any(np.shape(key) != (4,) or not set(key) <= orbitals for key in keys):
        raise InputError(f"the keys of two_body must be four orbitals (p, q, r, s), each from 0 to {size - 1}")
    return np.array(keys, dtype=int).reshape(-1, 4), values
