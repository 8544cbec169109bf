"""What the text and the picture of a result both take from its `record`, which is its `to_dict()`."""

from typing import NamedTuple

from nomagic.aliases import JsonObject
from nomagic.wording import ELECTRONVOLTS, WAVENUMBERS

_LEAST_MOMENT = 0.01  # of <S_A²>


class Unit(NamedTuple):
    """One in which energies are shown. Those of a model stay as they are, and text gives them no unit."""

    factor: float  # from the result's unit
    label: str  # in a picture
    suffix: str = ""  # after a number in text

    @property
    def heading(self) -> str:
        """What follows the title of a column."""
        return self.suffix and f" ({self.suffix.strip()})"


HARTREE, EV, CM = Unit(1.0, "hartree", " Ha"), Unit(ELECTRONVOLTS, "eV", " eV"), Unit(WAVENUMBERS, "cm⁻¹", " cm^-1")


def choose_unit(record: JsonObject, physical: Unit) -> Unit:
    return physical if record["unit"] == "hartree" else Unit(1.0, record["unit"])


def note_scope(record: JsonObject) -> list[str]:
    """The line that follows any uncertainty that is shown for an active space."""
    note = "The uncertainties cover the active space alone, not the correlation outside it"
    return [note] * ("active_space" in record)


def find_moments(correlations: list[list[float]]) -> list[int]:
    """The fragments that have a local moment, from the matrix <S_A·S_B>."""
    return [at for at, row in enumerate(correlations) if row[at] > _LEAST_MOMENT]


def follow_curve(record: JsonObject, curve: int) -> list[JsonObject | None]:
    """The state that is on one curve of a scan, at each point."""
    return [next((state for state in point["states"] if state["curve"] == curve), None) for point in record["points"]]
