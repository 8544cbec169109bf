"""Checks on the numbers that define a Hamiltonian."""

import numpy as np

from nomagic.arrays import Array
from nomagic.errors import InputError

#: The relative asymmetry that is put down to rounding.
HERMITIAN_TOLERANCE = 1e-8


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


def require_hermitian(name: str, array: Array, adjoint: Array) -> None:
    difference = abs(array - adjoint)
    if difference.max(initial=0) > HERMITIAN_TOLERANCE * abs(array).max(initial=0):
        index = [int(position) for position in np.unravel_index(difference.argmax(), difference.shape)]
        raise InputError(f"{name} is not Hermitian: element {index} differs from its adjoint by {difference.max():.2g}")
