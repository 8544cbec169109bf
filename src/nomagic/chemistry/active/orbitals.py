"""Orbitals, parted into an inactive core and an active space."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from nomagic.aliases import Array, JsonObject
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.system import Problem
from nomagic.chemistry.active.whole import WholeMolecule

_KEPT = 0.7  # the least overlap of a space with its image, for the operation to count as a symmetry that it lost


@dataclass(frozen=True)
class OrbitalOrigin:
    """How the orbitals came about."""

    request: str
    mean_field: str
    unpaired: int
    mean_field_energy: float
    #: "unfinished" if the choice was cut short; then "chosen", "optimising" and "optimised".
    stage: str = "chosen"
    #: What they are to be optimised for, in words.
    purpose: str | None = None
    steps: int = 0
    #: Whether they were taken by counting, and their optimisation has not yet been checked to be a minimum.
    is_guess: bool = False
    #: Of the states that they are optimised for.
    multiplicities: list[int | None] | None = None


@dataclass(frozen=True, eq=False)
class Orbitals:
    """`core` (AOs, ncore) and `active` (AOs, ncas). The active ones are about in order of falling occupation."""

    core: Array
    active: Array
    origin: OrbitalOrigin

    @classmethod
    def of(cls, core: Array, active: Array, origin: JsonObject) -> Self:
        return cls(core, active, OrbitalOrigin(**origin))

    @classmethod
    def saved_in(cls, problem: Problem) -> Self:
        return cls.of(problem.arrays["core_orbitals"], problem.arrays["active_orbitals"][0], problem.notes["active"])

    def add_to_problem(self, problem: Problem) -> Problem:
        """The `problem` with these orbitals. Its description gains what two runs must share of their active spaces."""
        description = problem.description | {"active_space": self.origin.request}
        if self.origin.purpose:
            description["orbitals_optimised_for"] = self.origin.purpose
        arrays = {"core_orbitals": self.core, "active_orbitals": np.array([self.active] * 2)}
        return Problem(description, problem.notes | {"active": asdict(self.origin)}, problem.arrays | arrays)

    def with_origin(self, **changes: Any) -> Self:
        return replace(self, origin=replace(self.origin, **changes))

    def space(self, metric: Array) -> OrbitalSpace:
        return OrbitalSpace(metric, np.array([self.active] * 2), (self.core, self.core))

    def symmetries(self, whole: WholeMolecule, least_overlap: float = 1 - 1e-5) -> list[Array]:
        """The operations that take the core, and the active space, onto itself."""

        def keeps(operation: Array, block: Array) -> bool:
            return bool(np.linalg.svdvals(block.T @ whole.metric @ operation @ block).min(initial=1) > least_overlap)

        return [op for op in whole.operations if keeps(op, self.core) and keeps(op, self.active)]

    def symmetrise(self, whole: WholeMolecule) -> Self:
        """A stable mean field may break the point group. The space gets back what it has nearly kept."""
        operations, occupied = self.symmetries(whole, _KEPT), np.hstack([self.core, self.active])
        basis = np.hstack([occupied, whole.complement(occupied)])
        blocks = []
        for block in (self.core, self.active):
            images = np.hstack([basis.T @ whole.metric @ operation @ block for operation in operations])
            kept, basis = np.split(basis @ np.linalg.eigh(-images @ images.T)[1], [block.shape[1]], axis=1)
            left, _, right = np.linalg.svd(kept.T @ whole.metric @ block, full_matrices=False)
            blocks.append(kept @ left @ right)  # the orthonormal combinations that are most like the given orbitals
        return replace(self, core=blocks[0], active=blocks[1])
