"""The symmetry sectors of one spin, as the solver's selection of roots takes them, and their roots as results."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.properties import Properties
from nomagic.ansatz.system import Problem, System, Workspace
from nomagic.results.state import Result, as_solution
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.extrapolation import Extrapolation
from nomagic.solver.excited.chain import Chain, Seeds
from nomagic.solver.excited.mixing import evaluate_root
from nomagic.solver.excited.roots import Root
from nomagic.solver.excited.selection import Block
from nomagic.solver.optimise.pursuit import draw_starts
from nomagic.solver.run import HistoryEntry, Monitor, Notes, Run
from nomagic.solver.settings import Settings

#: Takes a wavefunction to its image under a symmetry of the Hamiltonian.
Operation = Callable[[DeterminantWavefunction], DeterminantWavefunction]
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
    #: The sectors whose states are images of this one's, and so are not sought.
    images: list[tuple["SpinSector", Operation]] = field(default_factory=list)

    @property
    def name(self) -> str:
        """For a display of progress."""
        return " ".join(filter(None, [f"2S+1={self.notes.multiplicity}" * bool(self.notes.multiplicity), self.sector]))

    @property
    def sector(self) -> str:
        return self.notes.sector or ""

    def apply_operation(self, components: Array, operation: Operation) -> Array:
        state = self.workspace.wavefunction(components, np.ones(len(components)))
        assert isinstance(state, DeterminantWavefunction)
        return self.block.ansatz.normalize(self.workspace.components_of(operation(state)))

    def image_of(self, root: Root, operation: Operation) -> Root:
        """Of a root of the sector whose image this is. Its energy is worked out anew."""
        images = self.apply_operation(root.components, operation)
        return evaluate_root(root, images, root.coefficients, self.block.ansatz)

    def result_of(self, root: Root, problem: Problem) -> Result:
        """With the root's whole series, but no estimate."""
        (state,) = self.workspace.projected_states(self.block.ansatz, root.components, root.coefficients[:, None])
        properties: Properties = self.notes.to_dict() | {"expanded_components": len(state)}
        properties["mixing_shifts"] = list(root.shifts)
        if self.reference_energy is not None:  # by which a resumed run knows its mean field
            properties["reference_energy"] = self.reference_energy
        corrections = tuple(value for value in root.corrections if value is not None)
        series = Extrapolation(root.points, None, None, corrections if len(corrections) == len(root.points) else ())
        size = len(root.components)
        history = (*(HistoryEntry(*point[:2]) for point in root.points[:-1]), HistoryEntry(size, root.energy))
        reason = "converged" if size >= root.size else "nothing left to add"
        settings = asdict(replace(self.settings, components=root.size))
        return Result((root.energy,), (state,), size, True, reason, 0.0, history, properties, settings, problem, series)

    def restore(self, saved: Sequence[Result]) -> None:
        """The inverse of `result_of`, for all the roots of its chain."""
        roots: list[Root] = []
        for result in saved:
            solution, (series,) = as_solution(result, self.workspace, self.block.ansatz), result.extrapolations
            corrections, size = series.corrections or (None,) * len(series.points), result.settings["components"]
            measured = result.energy, series.points, corrections, tuple(result.properties["mixing_shifts"])
            root = Root(solution.components, solution.coefficients[:, 0], *measured, size)
            roots.append(replace(root, last_leak=root.leak(roots, self.block.ansatz)))
        self.block.chain = Chain(tuple(roots)).with_levels(self.block.ansatz)


def build_sectors(system: System, settings: Settings, states: int, operations: Sequence[Operation]) -> list[SpinSector]:
    """For the multiplicity and any sector of the `settings`. The `operations` may take one sector onto another."""
    workspace = system.workspace(settings, None)
    ansatz, symmetry = workspace.ansatz(), workspace.symmetry
    starts = system.excited_starts(settings, states)
    families = [ansatz.normalize(workspace.components_of(start)) for start in starts]
    parents = [family[:2] for family in families] or [ansatz.start(np.random.default_rng(settings.seed))[:4]]
    reference_energy = getattr(system, "reference_energy", None)
    seeds, sectors = Seeds(tuple(families), np.concatenate(parents)), []
    for sector, finer in symmetry.labels_for(settings.sector or "").items() if symmetry else [("", "")]:
        notes, projected = Notes(multiplicity=settings.multiplicity), ansatz
        if symmetry:
            notes |= Notes(symmetry.name or "none", sector, True, finer or None)
            projected = symmetry.project_as(ansatz, notes)
        sectors.append(SpinSector(workspace, settings, notes, Block(projected, 1, Chain()), seeds, reference_energy))
    return _drop_images(sectors, ansatz, operations) if operations and len(sectors) > 1 else sectors


def _drop_images(sectors: list[SpinSector], ansatz: Assembly, operations: Sequence[Operation]) -> list[SpinSector]:
    """A random component's parts in the sectors are all different, and a symmetry only changes their order."""
    first = sectors[0]
    probe = draw_starts(Run(ansatz, first.settings, Monitor(), ()), first.seeds.parents[:1], np.ones(1), 8)[4:6]

    def parts(rows: Array) -> Array:
        elements = [sector.block.ansatz.diagonal_elements(rows) for sector in sectors]
        return np.array([part.hamiltonian / np.maximum(part.overlap, 1e-100) for part in elements])

    before, sought = parts(probe), list(sectors)
    for operation in operations:
        distances = abs(before[:, None] - parts(first.apply_operation(probe, operation))).max(axis=2)
        for source, target in np.argwhere(distances < _SAME_IMAGE * ansatz.energy_scale).tolist():
            is_clear = np.sort(distances[source])[1] > 1e3 * _SAME_IMAGE * ansatz.energy_scale
            are_free = {sectors[source], sectors[target]} <= set(sought) and not sectors[target].images
            if is_clear and are_free and source < target:
                sectors[source].images.append((sectors[target], operation))
                sectors[source].block.weight += 1
                sought.remove(sectors[target])
    return sought
