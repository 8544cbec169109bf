"""The sectors of one spin as the solver's census takes them, and its roots as results."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import Problem, System, Workspace
from nomagic.arrays import Array
from nomagic.results.restart import as_solution
from nomagic.results.state import Result
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import Extrapolation
from nomagic.solver.excited.chain import Chain, Seeds
from nomagic.solver.excited.mixing import evaluated
from nomagic.solver.excited.roots import Root
from nomagic.solver.excited.selection import Block
from nomagic.solver.notes import Notes
from nomagic.solver.optimise.pursuit import draw_starts
from nomagic.solver.run import HistoryEntry, Monitor, Run
from nomagic.solver.settings import Settings

#: Takes a wavefunction to its image under a symmetry of the Hamiltonian.
Turn = Callable[[Any], Any]
_SAME_IMAGE = 1e-7  # between the elements of a component and those of its image, in units of the energy scale


@dataclass(eq=False)
class SpinSector:
    """One sector of one spin."""

    workspace: Workspace
    settings: Settings
    notes: Notes
    block: Block
    seeds: Seeds
    reference_energy: float | None
    #: The places whose states are images of this one's, and so are not sought.
    images: list[tuple["SpinSector", Turn]] = field(default_factory=list)

    @property
    def name(self) -> str:
        """For a display of progress."""
        return " ".join(filter(None, [f"2S+1={self.notes.multiplicity}" * bool(self.notes.multiplicity), self.sector]))

    @property
    def sector(self) -> str:
        return self.notes.sector or ""

    def turned(self, components: Array, turn: Turn) -> Array:
        state = turn(self.workspace.wavefunction(components, np.ones(len(components))))
        return self.block.ansatz.normalize(self.workspace.components_of(state))

    def image_of(self, root: Root, turn: Turn) -> Root:
        """Of a root of the place whose image this is. Its energy is worked out anew."""
        return evaluated(root, self.turned(root.components, turn), root.coefficients, self.block.ansatz)

    def result_of(self, root: Root, problem: Problem) -> Result:
        """With the root's whole series, but no estimate."""
        (state,) = self.workspace.projected_states(self.block.ansatz, root.components, root.coefficients[:, None])
        properties: Properties = self.notes.to_dict() | {"expanded_components": len(state)}
        properties["mixing_shifts"] = list(root.shifts)
        if self.reference_energy is not None:  # by which a resumed run knows its mean field
            properties["reference_energy"] = self.reference_energy
        corrections = tuple(value for value in root.corrections if value is not None)
        series = Extrapolation(root.points, None, None, corrections if len(corrections) == len(root.points) else ())
        return Result(
            (root.energy,),
            (state,),
            len(root.components),
            True,
            "converged" if len(root.components) >= root.size else "nothing left to add",
            0.0,
            (
                *(HistoryEntry(*point[:2]) for point in root.points[:-1]),
                HistoryEntry(len(root.components), root.energy),
            ),
            properties,
            asdict(replace(self.settings, components=root.size)),
            problem,
            series,
        )

    def restore(self, saved: Sequence[Result]) -> None:
        """The inverse of `result_of`, for all the roots of its chain."""
        roots: list[Root] = []
        for result in saved:
            found, (series,) = as_solution(result, self.workspace, self.block.ansatz), result.extrapolations
            corrections, size = series.corrections or (None,) * len(series.points), result.settings["components"]
            measured = result.energy, series.points, corrections, tuple(result.properties["mixing_shifts"])
            root = Root(found.components, found.coefficients[:, 0], *measured, size)
            roots.append(replace(root, last_leak=root.leak(roots, self.block.ansatz)))
        self.block.chain = Chain(tuple(roots)).with_levels(self.block.ansatz)


def build_sectors(system: System, settings: Settings, states: int, turns: Sequence[Turn]) -> list[SpinSector]:
    """For the multiplicity and any sector of the `settings`. The `turns` may take one sector onto another."""
    workspace = system.workspace(settings, None)
    ansatz, symmetry = workspace.ansatz(), workspace.symmetry
    families = [ansatz.normalize(workspace.components_of(own)) for own in system.excited_starts(settings, states)]
    parents = [family[:2] for family in families] or [ansatz.start(np.random.default_rng(settings.seed))[:4]]
    reference_energy = getattr(system, "reference_energy", None)
    seeds, places = Seeds(tuple(families), np.concatenate(parents)), []
    for sector, finer in symmetry.labels_for(settings.sector or "").items() if symmetry else [("", "")]:
        notes, own = Notes(multiplicity=settings.multiplicity), ansatz
        if symmetry:
            notes |= Notes(symmetry.name or "none", sector, True, finer or None)
            own = symmetry.project_as(ansatz, notes)
        places.append(SpinSector(workspace, settings, notes, Block(own, 1, Chain()), seeds, reference_energy))
    return _without_images(places, ansatz, turns) if turns and len(places) > 1 else places


def _without_images(places: list[SpinSector], ansatz: Assembly, turns: Sequence[Turn]) -> list[SpinSector]:
    """A random component's parts in the sectors are all different, and a symmetry only changes their order."""
    first = places[0]
    probe = draw_starts(Run(ansatz, first.settings, Monitor(), ()), first.seeds.parents[:1], np.ones(1), 8)[4:6]

    def parts(rows: Array) -> Array:
        found = [place.block.ansatz.own_elements(rows) for place in places]
        return np.array([own.hamiltonian / np.maximum(own.overlap, 1e-100) for own in found])

    before, sought = parts(probe), list(places)
    for turn in turns:
        distances = abs(before[:, None] - parts(first.turned(probe, turn))).max(axis=2)
        for source, target in np.argwhere(distances < _SAME_IMAGE * ansatz.energy_scale).tolist():
            is_clear = np.sort(distances[source])[1] > 1e3 * _SAME_IMAGE * ansatz.energy_scale
            are_free = {places[source], places[target]} <= set(sought) and not places[target].images
            if is_clear and are_free and source < target:
                places[source].images.append((places[target], turn))
                places[source].block.weight += 1
                sought.remove(places[target])
    return sought
