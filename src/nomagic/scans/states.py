"""The outcome of a scan of several states, and its file."""

import csv
import io
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nomagic.errors import InputError
from nomagic.io.hdf5 import Group
from nomagic.report.text.spectrum import numbered_labels
from nomagic.results.state import ALONG_A_SCAN
from nomagic.results.storable import Storable
from nomagic.spectra.result import SpectrumResult
from nomagic.wording import ELECTRONVOLTS, counted


class StatePoint(NamedTuple):
    """One geometry: its spectrum and the curve that each state is on, or else any `error`."""

    value: float
    spectrum: SpectrumResult | None = None
    curves: tuple[int, ...] = ()
    error: str | None = None


@dataclass(frozen=True, eq=False)
class StateScanResult(Storable):
    """The outcome of a scan with `states`.

    Attributes:
        label: The name of the coordinate.
        points: For each geometry: `value`, `spectrum`, and `curves`, which has a number for each of its states.
    """

    content = "scan of states"
    label: str
    points: tuple[StatePoint, ...] = field(repr=False)
    #: The `formula`, `charge` and `basis`.
    about: dict[str, Any] = field(repr=False)
    seconds: float = 0.0

    def __repr__(self) -> str:
        return f"<StateScanResult for {self.about['formula']}; {counted(len(self.points), 'point')} of {self.label}>"

    @property
    def converged(self) -> bool:
        return all(point.spectrum is not None and point.spectrum.converged for point in self.points)

    def at(self, value: float) -> SpectrumResult:
        """The spectrum at that value of the coordinate."""
        for point in self.points:
            if abs(point.value - value) < 1e-8 and point.spectrum is not None:
                return point.spectrum
        raise InputError(f"the scan has no spectrum at {value:g}")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Errors are not taken to cancel between geometries."""
        states = [state for point in self.points if point.spectrum for state in point.spectrum.states]
        has_totals = all(state.result.total_energy is not None for state in states)
        key = "total_energy" if has_totals else "extrapolated_energy"
        lowest = min((state.to_dict() for state in states), key=lambda own: own[key], default=None)
        names: dict[int, str] = {}
        points = []
        for point in self.points:
            rows = point.spectrum.to_dict()["states"] if point.spectrum else []
            for row, name, curve in zip(rows, numbered_labels(rows), point.curves, strict=True):
                assert lowest is not None
                names.setdefault(curve, name)
                gap = row[key] - lowest[key]
                error = math.hypot(row["extrapolation_error"], lowest["extrapolation_error"]) if gap else 0.0
                row |= {"curve": curve, "relative_ev": gap * ELECTRONVOLTS, "relative_error_ev": error * ELECTRONVOLTS}
            met = point.spectrum is not None and point.spectrum.target_met
            points.append({"value": point.value, "states": rows, "target_met": met, "error": point.error})
        ending = {"converged": self.converged, "seconds": self.seconds}
        curves = [names[curve] for curve in range(len(names))]
        first = states[0].result.properties if states else {}
        space = {name: value for name, value in first.items() if name in ALONG_A_SCAN}
        return self.about | space | {"coordinate": self.label, "curves": curves, "points": points} | ending

    def to_csv(self) -> str:
        """A row for each state at each point."""
        rows = [{"value": point["value"]} | state for point in self.to_dict()["points"] for state in point["states"]]
        writer = csv.DictWriter(
            text := io.StringIO(),
            [key for key in (rows[0] if rows else ()) if key != "dipole"],
            extrasaction="ignore",
            lineterminator="\n",
        )
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def to_group(self) -> Group:
        points = {
            str(index): Group(
                {"summary": {"value": point.value, "curves": point.curves, "error": point.error}},
                {"spectrum": point.spectrum.to_group()} if point.spectrum else {},
            )
            for index, point in enumerate(self.points)
        }
        attributes = {"content": self.content, "format_version": 3, "label": self.label, "seconds": self.seconds}
        return Group(attributes | {"about": self.about}, {"points": Group({}, points)})

    @classmethod
    def from_group(cls, group: Group) -> "StateScanResult":
        saved, points = group.members["points"].members, []
        for own in (saved[str(index)] for index in range(len(saved))):
            spectrum = SpectrumResult.from_group(own.members["spectrum"]) if own.members else None
            row = own.json("summary")
            points.append(StatePoint(row["value"], spectrum, tuple(row["curves"]), row["error"]))
        return cls(group.attributes["label"], tuple(points), group.json("about"), group.attributes["seconds"])
