"""The outcome of a ladder, its Heisenberg fit, and its file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nomagic.errors import InputError
from nomagic.io.hdf5 import Group
from nomagic.summaries.series import ladder_table
from nomagic.workflow.checkpoint import Storable
from nomagic.workflow.result import ESTIMATES, Result

WAVENUMBERS = 219474.6313632  # cm⁻¹ in a hartree (CODATA 2018)
CONVENTION = "E(S) = E0 + J S(S + 1), as for H = 2 J S_A.S_B; J > 0 is antiferromagnetic"


@dataclass(frozen=True, eq=False)
class LadderResult(Storable):
    """`states` ascend in spin. Each is an ordinary result, whose energy is an upper bound for its spin."""

    content = "ladder"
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
        return tuple(state.settings["multiplicity"] for state in self.states)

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
        return self._fit()[0] if len(self.states) > 1 else None

    @property
    def coupling_cm(self) -> float | None:
        """J in cm⁻¹, for energies in hartree."""
        return None if self.coupling is None else self.coupling * WAVENUMBERS

    @property
    def residuals(self) -> tuple[float, ...]:
        """Each energy less the line's."""
        return tuple(self._fit()[1].tolist()) if len(self.states) > 1 else (0.0,)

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

    def to_group(self) -> Group:
        """The Hamiltonian is stored once, with the first state."""
        groups = [state.to_group() for state in self.states]
        for group in groups[1:]:
            del group.members["problem"]
        attributes = {
            "content": self.content,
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

    def _fit(self) -> tuple[float, Any]:
        """The slope of the energies against S(S + 1), and what the line leaves of each."""
        spin_squares, gaps = (np.square(self.multiplicities) - 1) / 4, np.array(self.energies) - self.energies[0]
        line = np.polyfit(spin_squares, gaps, 1)
        return float(line[0]), gaps - np.polyval(line, spin_squares)
