"""The outcome of a ladder, its Heisenberg fit, and its file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nomagic.errors import InputError
from nomagic.io.atomic import PathLike, check_writable
from nomagic.io.hdf5 import Group, write_file
from nomagic.summaries import ladder_table
from nomagic.workflow.result import ESTIMATES, Result

WAVENUMBERS = 219474.6313632  # cm⁻¹ in a hartree (CODATA 2018)
CONVENTION = "E(S) = E0 + J S(S + 1), as for H = 2 J S_A.S_B; J > 0 is antiferromagnetic"


@dataclass(frozen=True, eq=False)
class LadderResult:
    """`states` ascend in spin. Each is an ordinary result, whose energy is an upper bound for its spin."""

    states: tuple[Result, ...] = field(repr=False)
    max_multiplicity: int
    #: Whether every spin has been solved, and has been offered its neighbours' determinants.
    balanced: bool
    seconds: float

    def __repr__(self) -> str:
        coupling = "" if self.coupling is None else f", J = {self.coupling:.6g} ({self.unit})"
        return f"<LadderResult for {self.states[0].problem.notes['title']}; 2S + 1 = {self.multiplicities}{coupling}>"

    @property
    def multiplicities(self) -> tuple[int, ...]:
        """2S + 1 of each state."""
        return tuple(state.properties["multiplicity"] for state in self.states)

    @property
    def energies(self) -> tuple[float, ...]:
        """The variational energy of each state."""
        return tuple(state.energy for state in self.states)

    @property
    def converged(self) -> bool:
        return self.balanced and all(state.converged for state in self.states)

    @property
    def unit(self) -> str:
        return self.states[0].unit

    @property
    def coupling(self) -> float | None:
        """J of the least-squares line E = E0 + J S(S + 1), in the unit of the energies. One level gives none."""
        return float(self._line[0]) if len(self.states) > 1 else None

    @property
    def coupling_cm(self) -> float | None:
        """J in cm⁻¹, for energies in hartree."""
        return None if self.coupling is None else self.coupling * WAVENUMBERS

    @property
    def residuals(self) -> tuple[float, ...]:
        """Each energy less the line's."""
        if len(self.states) == 1:
            return (0.0,)
        return tuple((self._gaps - np.polyval(self._line, self._spin_squares)).tolist())

    def state(self, multiplicity: float) -> Result:
        """The one with that 2S + 1."""
        if multiplicity not in self.multiplicities:
            raise InputError(f"the ladder has no multiplicity {multiplicity:g}, only {list(self.multiplicities)}")
        return self.states[self.multiplicities.index(int(multiplicity))]

    def summary(self) -> str:
        """The text that the command prints."""
        return ladder_table(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        residual = float(np.sqrt(np.mean(np.square(self.residuals)))) if len(self.states) > 1 else None
        states = []
        for state, own in zip(self.states, self.residuals, strict=True):
            found = state.to_dict()
            names = ("multiplicity", "energy", "s2", "components", "converged", "sector", *ESTIMATES)
            states.append({name: found[name] for name in names if name in found} | {"residual": own})
        return {
            "system": self.states[0].problem.notes["title"],
            "unit": self.unit,
            "states": states,
            "coupling": self.coupling,
            "coupling_cm": self.coupling_cm,
            "convention": CONVENTION,
            "residual": residual,
            "residual_cm": None if residual is None else residual * WAVENUMBERS,
            "converged": self.converged,
            "seconds": self.seconds,
        } | {name: value for name, value in self.states[0].properties.items() if name in ("frozen_core", "auxbasis")}

    def save(self, path: PathLike, *, force: bool = False) -> None:
        check_writable(path, replace=force)
        write_file(path, self.to_group())

    def to_group(self) -> Group:
        """The Hamiltonian is stored once, with the first state."""
        groups = [state.to_group() for state in self.states]
        for group in groups[1:]:
            del group.members["problem"]
        attributes = {
            "content": "ladder",
            "format_version": 2,
            "max_multiplicity": self.max_multiplicity,
            "balanced": int(self.balanced),
            "seconds": self.seconds,
        }
        return Group(attributes, {"states": Group({}, dict(zip(map(str, self.multiplicities), groups, strict=True)))})

    @classmethod
    def from_group(cls, group: Group) -> "LadderResult":
        saved, attributes = group.members["states"].members, group.attributes
        groups = [saved[name] for name in sorted(saved, key=int)]
        problem = {"problem": groups[0].members["problem"]}
        states = tuple(Result.from_group(Group(own.attributes, own.members | problem)) for own in groups)
        return cls(states, attributes["max_multiplicity"], bool(attributes["balanced"]), attributes["seconds"])

    @property
    def _spin_squares(self) -> Any:
        return (np.square(self.multiplicities) - 1) / 4

    @property
    def _gaps(self) -> Any:
        return np.array(self.energies) - self.energies[0]

    @property
    def _line(self) -> Any:
        return np.polyfit(self._spin_squares, self._gaps, 1)
