"""What the states of all systems have in common."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from nomagic.aliases import Array
from nomagic.errors import InputError

#: The longest dense vector that a state will expand itself into.
LONGEST_VECTOR = 2**26


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """Ψ = Σ_k coefficients[k] |component k>, with norm 1. A subclass's fields are the datasets of its file."""

    kind: ClassVar[str]
    #: The earliest version of the file format that can hold it.
    format_version: ClassVar[int] = 1
    coefficients: Array

    def __len__(self) -> int:
        return len(self.coefficients)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} components>"

    def datasets(self) -> dict[str, Any]:
        """The fields by name: arrays and plain numbers."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def shortcuts(self) -> dict[str, Array]:
        """Datasets that only save time. They hold for this very state, and a changed copy does not have them."""
        return {}

    def take_shortcuts(self, datasets: dict[str, Array]) -> None:
        """Keep those `shortcuts` that are among a file's datasets."""

    def check_shapes(self) -> None:
        """Raise ValueError unless the fields, as read from a file, make up a state."""
        arrays = self.datasets()
        rows = [arrays[name] for name in ("alpha", "beta", "components") if name in arrays]
        if self.coefficients.ndim != 1 or any(array.ndim < 2 or len(array) != len(self) for array in rows):
            raise ValueError("the components do not match the coefficients")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("the state holds a value that is not finite")


@dataclass(frozen=True, eq=False, repr=False)
class CustomWavefunction(Wavefunction):
    """The state for a user's `Ansatz`, which alone knows what the rows of `components` mean."""

    kind = "custom"
    components: Array


def require_short(length: int) -> None:
    if length > LONGEST_VECTOR:
        raise InputError(
            f"the dense vector would have about 1e{len(str(length)) - 1} entries; the limit is {LONGEST_VECTOR:,}"
        )


def as_number(value: complex) -> float | complex:
    """A Python float, unless the imaginary part is more than rounding error."""
    return float(np.real(value)) if abs(np.imag(value)) <= 1e-13 * max(1.0, abs(value)) else complex(value)
