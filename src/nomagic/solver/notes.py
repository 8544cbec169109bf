"""What a state remembers of how it was found, so that a later run can go on in the same way."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Notes:
    """Each field is a JSON key of a result, which lacks those that are None."""

    symmetry: str | None = None
    sector: str | None = None
    #: False while the selection of a sector is unfinished.
    sector_settled: bool | None = None
    #: Labels that part the sector further.
    finer_sector: str | None = None
    multiplicity: int | None = None
    #: The multiple of S² that steered the run, unless that is the usual one.
    spin_penalty: float | None = None
    #: Of the lowest single determinant that the search for a start found.
    start_energy: float | None = None
    start_s2: float | None = None

    def to_dict(self) -> Any:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def keep_start(self) -> "Notes":
        return Notes(start_energy=self.start_energy, start_s2=self.start_s2)

    def __or__(self, other: "Notes") -> "Notes":
        return Notes(**self.to_dict() | other.to_dict())
