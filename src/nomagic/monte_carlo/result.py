"""The outcome of an AFQMC run, and its file."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array, JsonObject
from nomagic.io.hdf5 import Group
from nomagic.monte_carlo.settings import Sampling
from nomagic.monte_carlo.statistics import Estimate, estimate
from nomagic.results.storable import Storable

_LEAST_EQUILIBRATION = 20  # blocks: an imaginary time of 2
_FEWEST_EFFECTIVE = 16  # walkers
_LEAST_EVENNESS = 0.4
_MOST_TROUBLED = 0.02  # of the walkers, in one block


class Walkers(NamedTuple):
    orbitals: Array  # (W, M, n_α), complex. Beta fills the first columns.
    weights: Array
    hybrid_energies: Array


class Trace(NamedTuple):
    """One value for each block of steps."""

    energy: Array
    #: (Σ w)² / Σ w²: how many walkers of equal weight the population is worth.
    effective_walkers: Array
    #: The share of the walkers that the phaseless condition removed, or whose local energy was capped.
    troubled: Array
    hybrid_energy: Array


def estimate_of(trace: Trace) -> Estimate:
    return estimate(trace.energy, _LEAST_EQUILIBRATION)


@dataclass(frozen=True, eq=False, repr=False)
class AFQMCResult(Storable):
    """The phaseless energy, in the unit of its Hamiltonian. It has the bias of its trial and its time step, and is
    not a bound.
    """

    content = "afqmc"
    #: The variational energy of the state that guided the walkers.
    trial_energy: float
    sampling: Sampling
    trace: Trace
    stop_reason: str
    seconds: float
    #: `system`, `unit`, `multiplicity`, `determinants`, `target_error`, and a `fingerprint` of the trial.
    notes: JsonObject
    population: Walkers = field(repr=False)

    def __repr__(self) -> str:
        error = "?" if self.error is None else f"{self.error:.2g}"
        return f"<AFQMCResult {self.energy:.6f} +/- {error}, from {self.walkers} walkers and {self.steps} steps>"

    @property
    def energy(self) -> float:
        """The mean after the equilibration."""
        return self._estimate.mean

    @property
    def error(self) -> float | None:
        """One standard error, allowing for autocorrelation. None for a run of only a few blocks."""
        return self._estimate.error

    @property
    def reliable(self) -> bool:
        """Whether the run has equilibrated, and is long enough for its error bar."""
        return self._estimate.reliable

    @property
    def walkers(self) -> int:
        """On all ranks together."""
        return self.sampling.walkers

    @property
    def time_step(self) -> float:
        return self.sampling.time_step

    @property
    def steps(self) -> int:
        return len(self.trace.energy) * self.sampling.block_steps

    @property
    def equilibration_steps(self) -> int:
        return self._estimate.skipped * self.sampling.block_steps

    @property
    def times(self) -> Array:
        """The imaginary time of each value in `trace`."""
        return self.sampling.block_steps * self.time_step * np.arange(1, len(self.trace.energy) + 1)

    @property
    def unit(self) -> str:
        return self.notes["unit"]

    @cached_property
    def _estimate(self) -> Estimate:
        return estimate_of(self.trace)

    @property
    def target_met(self) -> bool:
        return self.reliable and (self.error or 0.0) <= (self.notes["target_error"] or 0.0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that the job gave. The `doubts` follow from the trace, so a file of any version has them."""
        return tuple(dict.fromkeys([*self.log.warnings, *self.doubts()]))

    def doubts(self) -> list[str]:
        """What a user should be warned of."""
        doubts, kept = [], slice(self._estimate.skipped, None)
        if not self.reliable:
            doubts.append(
                f"the run is too short for its error bar, which may be too small ({self.stop_reason}): resume it, "
                "or allow more time"
            )
        elif (target := self.notes["target_error"]) and not self.target_met:
            doubts.append(f"the target error of {target:g} was not met ({self.stop_reason}): it is {self.error:.2g}")
        effective, troubled = self.trace.effective_walkers[kept].mean(), self.trace.troubled[kept].mean()
        if effective < _LEAST_EVENNESS * self.walkers or troubled > _MOST_TROUBLED:
            doubts.append(
                f"the population is unhealthy: its {self.walkers} walkers count as {effective:.0f}, and {troubled:.1%} "
                "are lost or capped in each block. Use a smaller time step, or a better trial"
            )
        elif effective < _FEWEST_EFFECTIVE:
            doubts.append(f"the population is unhealthy: so few walkers ({self.walkers}) bias the energy upwards")
        return doubts

    def _to_dict(self) -> JsonObject:
        names = "energy error trial_energy walkers steps equilibration_steps time_step reliable stop_reason seconds"
        summary = {"system": self.notes["system"], "method": "phaseless AFQMC"}
        summary |= {name: getattr(self, name) for name in names.split()} | {"seed": self.sampling.seed}
        summary |= {name: self.notes[name] for name in ("unit", "multiplicity", "determinants")}
        if self.notes["target_error"]:
            summary |= {"target_error": self.notes["target_error"], "target_met": self.target_met}
        return summary

    def _to_group(self) -> Group:
        attributes = {name: getattr(self, name) for name in ("energy", "trial_energy", "stop_reason")}
        attributes |= {"format_version": 2, "sampling": asdict(self.sampling), "notes": self.notes}
        members = {"trace": Group({}, self.trace._asdict()), "walkers": Group({}, self.population._asdict())}
        return Group(attributes, members)

    @classmethod
    def _from_group(cls, group: Group) -> "AFQMCResult":
        trace, walkers = Trace(**group.members["trace"].members), Walkers(**group.members["walkers"].members)
        sampling = Sampling(**group.json("sampling"))
        if {len(array) for array in walkers} != {sampling.walkers} or np.ndim(trace) != 2 or not len(trace.energy):
            raise ValueError("the walkers or the trace are incomplete")
        energy, reason, seconds = (group.attributes[name] for name in ("trial_energy", "stop_reason", "seconds"))
        return cls(energy, sampling, trace, reason, seconds, group.json("notes"), walkers)
