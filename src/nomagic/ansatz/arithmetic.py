"""`+`, `-` and scalar `*` and `/` for Hamiltonians."""

from numbers import Number
from typing import Any, Self

from nomagic.errors import InputError


class Arithmetic:
    """A number that is added is a constant term. The result is no longer one of the ready models."""

    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def _combine(self, weight: Any, other: Self | None, constant: Any) -> Self:
        """weight · self + other + constant, where each class checks the numbers that it is given."""
        raise NotImplementedError

    def __add__(self, other: Self | complex) -> Self:
        if isinstance(other, Number):
            return self._combine(1.0, None, other)
        return self._combine(1.0, other, 0.0) if isinstance(other, type(self)) else NotImplemented

    def __mul__(self, weight: complex) -> Self:
        return self._combine(weight, None, 0.0) if isinstance(weight, Number) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Self:
        return self * -1.0

    def __sub__(self, other: Self | complex) -> Self:
        return self + -other

    def __rsub__(self, other: complex) -> Self:
        return -self + other

    def __truediv__(self, divisor: complex) -> Self:
        if divisor == 0:
            raise InputError("an operator cannot be divided by zero")
        return self * (1 / divisor)
