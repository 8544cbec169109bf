"""The checkpoint of a job that has got only as far as its orbitals."""

from dataclasses import dataclass, field

from nomagic.aliases import JsonObject
from nomagic.ansatz.system import Problem
from nomagic.io.hdf5 import Group
from nomagic.results.state import Result, pack_results, problem_group, saved_problem, unpack_results
from nomagic.results.storable import Storable


@dataclass(frozen=True, eq=False)
class SavedOrbitals(Storable):
    content = "orbitals"
    problem: Problem = field(repr=False)
    #: Those that the orbitals are being optimised for, over the active orbitals.
    states: tuple[Result, ...] = field(repr=False)
    seconds: float

    def _to_dict(self) -> JsonObject:
        origin = self.problem.notes["active"]
        return {
            "system": self.problem.notes["title"],
            "active_space": origin["request"],
            "active_orbitals": self.problem.arrays["active_orbitals"].shape[2],
            "mean_field": origin["mean_field"],
            "orbital_steps": origin["steps"],
            "converged": False,
            "seconds": self.seconds,
        }

    def _to_group(self) -> Group:
        members = {"problem": problem_group(self.problem)}
        if self.states:
            members["states"] = pack_results(dict(enumerate(self.states)))
        return Group({"format_version": 3}, members)

    @classmethod
    def _from_group(cls, group: Group) -> "SavedOrbitals":
        return cls(
            saved_problem(group.members["problem"]),
            unpack_results(group.members["states"]) if "states" in group.members else (),
            group.attributes["seconds"],
        )
