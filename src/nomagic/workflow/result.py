"""The outcome of a run, and its file."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from nomagic.ansatz.condensates.wavefunction import CondensateWavefunction
from nomagic.ansatz.determinants.spin_projected import SpinProjectedWavefunction
from nomagic.ansatz.determinants.wavefunction import DeterminantWavefunction
from nomagic.ansatz.products.wavefunction import ProductWavefunction
from nomagic.ansatz.system import Problem
from nomagic.ansatz.wavefunction import CustomWavefunction, Wavefunction
from nomagic.io.atomic import PathLike, check_writable
from nomagic.io.hdf5 import Group, write_file
from nomagic.solver.extrapolation import Extrapolation, VariancePoint
from nomagic.solver.run import HistoryEntry

_WELL_BELOW = 5e-3
_KINDS: dict[str, type[Wavefunction]] = {
    kind.kind: kind
    for kind in (
        DeterminantWavefunction,
        SpinProjectedWavefunction,
        ProductWavefunction,
        CondensateWavefunction,
        CustomWavefunction,
    )
}


@dataclass(frozen=True, eq=False)
class Result:
    """`energies[k]` is the expectation value of H in `wavefunctions[k]`; the first is the ground state."""

    energies: tuple[float, ...]
    wavefunctions: tuple[Any, ...] = field(repr=False)
    #: Independent components. A projected wavefunction also holds their images, and is longer.
    components: int
    converged: bool
    stop_reason: str
    seconds: float
    history: tuple[HistoryEntry, ...] = field(repr=False)
    #: What else was computed, under its JSON key: `s2`, `dipole`, `sector`, `gradient` and so on.
    properties: dict[str, Any] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    problem: Problem = field(repr=False)
    extrapolation: Extrapolation | None = field(default=None, repr=False)

    @property
    def energy(self) -> float:
        return self.energies[0]

    @property
    def wavefunction(self) -> Any:
        return self.wavefunctions[0]

    @property
    def unit(self) -> str:
        return self.problem.notes.get("unit", "model units")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary: dict[str, Any] = {
            "system": self.problem.notes["title"],
            "method": self.settings["method"],
            "energy": self.energy,
            "energies": list(self.energies),
            "components": self.components,
            "converged": self.converged,
            "stop_reason": self.stop_reason,
            "seconds": self.seconds,
        }
        if estimate := self.extrapolation:
            summary |= {
                "variance": estimate.variance,
                "extrapolated_energy": estimate.energy,
                "extrapolation_error": estimate.error,
                "variance_series": [point._asdict() for point in estimate.points],
            }
        return summary | self.properties | {"history": [entry._asdict() for entry in self.history]}

    def describe_start(self) -> str | None:
        """What the search for a starting determinant found, if that lies well below the reference."""
        found = self.properties
        if "start_energy" not in found or (gain := found["reference_energy"] - found["start_energy"]) < _WELL_BELOW:
            return None
        spin = f" with <S^2> = {found['start_s2']:.2f}" if "start_s2" in found else ""
        unit = " Ha" * (self.unit == "hartree")
        return f"{found['start_energy']:.10f}{unit}, a single determinant{spin}, {gain:.4f}{unit} below the reference"

    def save(self, path: PathLike, *, force: bool = False) -> None:
        check_writable(path, replace=force)
        write_file(path, self.to_group())

    def to_group(self) -> Group:
        problem = self.problem
        attributes = {
            "content": "state",
            "format_version": self.wavefunction.format_version,
            "ansatz": self.wavefunction.kind,
            "energy": self.energy,
            "independent_components": self.components,
            "converged": int(self.converged),
            "stop_reason": self.stop_reason,
            "seconds": self.seconds,
            "properties": self.properties,
            "settings": self.settings,
        }
        members = self.wavefunction.datasets() | {
            "energies": self.energies,
            "root_coefficients": [wavefunction.coefficients for wavefunction in self.wavefunctions],
            "history": Group({}, dict(zip(HistoryEntry._fields, zip(*self.history, strict=True), strict=True))),
            "problem": Group({"description": problem.description, "notes": problem.notes}, problem.arrays),
        }
        if self.extrapolation:
            attributes["extrapolation"] = asdict(self.extrapolation)
        return Group(attributes, members)

    @classmethod
    def from_group(cls, group: Group) -> "Result":
        attributes, members = group.attributes, group.members
        kind = _KINDS[attributes["ansatz"]]
        ground = kind(**{item.name: _scalar_or_array(members[item.name]) for item in fields(kind)})
        ground.check_shapes()
        excited = [replace(ground, coefficients=row) for row in members["root_coefficients"][1:]]
        if not np.isfinite(members["energies"]).all() or len(members["energies"]) != 1 + len(excited):
            raise ValueError("the energies do not match the states")
        history, problem, extrapolation = members["history"].members, members["problem"], None
        if "extrapolation" in attributes:
            saved = group.json("extrapolation")
            points = tuple(VariancePoint(*point) for point in saved["points"])
            extrapolation = Extrapolation(points, saved["energy"], saved["error"])
        return cls(
            energies=tuple(members["energies"].tolist()),
            wavefunctions=(ground, *excited),
            components=attributes["independent_components"],
            converged=bool(attributes["converged"]),
            stop_reason=attributes["stop_reason"],
            seconds=attributes["seconds"],
            history=tuple(map(HistoryEntry, history["components"].tolist(), history["energy"].tolist())),
            properties=group.json("properties"),
            settings=group.json("settings"),
            problem=Problem(problem.json("description"), problem.json("notes"), problem.members),
            extrapolation=extrapolation,
        )


def _scalar_or_array(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
