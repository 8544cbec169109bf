"""One search for a state below a result: the result as the solver's `Challenge` needs it, and its finds as starts."""

import warnings
from dataclasses import replace

import numpy as np

from nomagic.ansatz.system import System, Workspace
from nomagic.arrays import Array
from nomagic.errors import NomagicWarning
from nomagic.results.restart import as_solution
from nomagic.results.state import Result
from nomagic.runtime.memory import sparing
from nomagic.solver.assembly import Assembly
from nomagic.solver.distributed import distributed
from nomagic.solver.estimate.extrapolation import drift, likely_drop
from nomagic.solver.estimate.second_order import second_order
from nomagic.solver.optimise.growth import PENALTY
from nomagic.solver.run import Monitor, Solution
from nomagic.solver.search.competing_start import Level, Sector
from nomagic.solver.search.deflation import Held
from nomagic.solver.search.lower_state import LowerStateSearch, SearchOutcome
from nomagic.solver.settings import Settings
from nomagic.solver.stages import Start
from nomagic.solver.subspace import Subspace, hermitian
from nomagic.wording import counted

_WITHIN = 0.9  # the weight with which an unprojected state counts as one of a sector
_BORROWED = 4  # of the result's components serve as starts
_LEAST_RIVAL, _LEAST_TO_SETTLE, _MOST_TO_A_TARGET = 4, 16, 64  # components. A tie needs an estimate of its own.


class Scout:
    """Rivals are always projected. So for an unprojected run it has a workspace of its own, which is."""

    def __init__(
        self, system: System, workspace: Workspace, settings: Settings, monitor: Monitor, result: Result, spare: float
    ) -> None:
        self._system, self._settings, self._monitor, self._result, self._spare = (
            system,
            settings,
            monitor,
            result,
            spare,
        )
        self._home = self._workspace = workspace
        if not settings.project and system.has_symmetry:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NomagicWarning)  # of a symmetry that the user did not ask about
                self._workspace = system.workspace(replace(settings, project=True), result.wavefunction)
        # A penalty that only purified this state must not hide another spin.
        self._notes = result.notes if result.notes.multiplicity else replace(result.notes, spin_penalty=None)
        self._ansatz, self._symmetry = distributed(self._workspace.ansatz_of(self._notes)), self._workspace.symmetry
        self._labels = self._symmetry.labels_for(settings.sector or "") if self._symmetry else {"": ""}

    def verdict(self) -> SearchOutcome:
        result, settings, notes = self._result, self._settings, self._notes
        own = self._projected(notes.sector, notes.finer_sector) if settings.project else self._ansatz
        with sparing(self._spare):
            solution = as_solution(result, self._workspace, own)
            starts = [
                (own.normalize(self._workspace.independent(state, None)), state.coefficients)
                for state in self._system.unlike_starts(result.wavefunction, settings)
            ]
            heaviest = np.argsort(-abs(solution.coefficients).max(axis=1), kind="stable")[:_BORROWED]
            singles = np.concatenate([solution.components[heaviest], *(rows for rows, _ in starts if len(rows) == 1)])
            energies = {1: _lowest_single(own, singles)}
            energies |= {size: energy for size, energy in result.history if size < result.components}
            sectors = self._sectors(own, solution, energies)
            # It must outweigh the error of a small rival, and the gaps between the roots.
            lift = own.energy_scale + 2 * (max(result.history[0].energy, result.energies[-1]) - result.energy)
            most = self._most(sectors[0].ansatz)
            search = LowerStateSearch(result.components, most, lift, not starts, settings, self._monitor)
            return search.verdict(sectors, singles, [start for start in starts if len(start[0]) > 1])

    def start_from(self, sector: Sector, components: Array) -> Start:
        if self._settings.project:
            notes = replace(self._notes, sector=sector.name, sector_settled=True, finer_sector=sector.part or None)
            return Start(components, (), notes)
        ansatz, result = sector.ansatz, self._result
        with_images = self._workspace.projected_states(ansatz, components, np.ones((len(components), 1)))[0]
        parts = [result.wavefunction] * (len(result.energies) > 1) + [with_images]
        rows = np.concatenate([self._home.independent(state, None) for state in parts])
        return Start(_fewest(self._home.ansatz_of(self._notes), rows, result), (), self._notes)

    def extent(self, verdict: SearchOutcome) -> str:
        """What was searched, in words."""
        where = "with no symmetry to go by"
        if self._settings.sector:
            where = f"in the named sector {self._settings.sector} alone"
        elif self._symmetry and len(self._symmetry) > 1:
            where = f"in {counted(len(self._labels), 'sector')} of {self._symmetry.name}"
        spins = self._system.searched_spins(self._settings)
        return f"{verdict.starts} starts {where}{spins and f', for {spins},'}"

    def _projected(self, sector: str | None, finer: str | None) -> Assembly:
        return self._symmetry.project(self._ansatz, sector or "", finer or "") if self._symmetry else self._ansatz

    def _sectors(self, own: Assembly, solution: Solution, energies: dict[int, float]) -> list[Sector]:
        """A rival must beat the highest root. From outside the one sector of projected roots, it must beat them all."""
        is_projected, sectors = self._settings.project, []
        levels = [_level(own.unsteered or own, solution, root) for root in range(self._settings.roots)]
        shortfalls = {size: energy - levels[0].estimate for size, energy in energies.items()}
        for name, finer in self._labels.items():
            ansatz, held = self._projected(name, finer), None
            if not is_projected:
                held = _part_within(ansatz, solution)
            elif name == self._notes.sector:
                held = Held(own, solution.components, solution.coefficients, solution.energies)
            root = 0 if is_projected and held is None else len(levels) - 1
            sectors.append(Sector(name, ansatz, held, root, levels[root], shortfalls))
        return sectors + [part for sector in sectors for part in self._parts(sector)]

    def _parts(self, sector: Sector) -> list[Sector]:
        """One for each value of a conserved number. Only a projected result knows which of them holds it."""
        if not (self._symmetry and self._settings.project and self._settings.roots == 1) or self._labels[sector.name]:
            return []
        labels, own = self._symmetry.conserved_parts(), (self._notes.finer_sector or "").split(",")
        if sector.held is not None and not set(labels) & set(own):
            return []
        return [
            sector._replace(
                ansatz=self._projected(sector.name, label), held=sector.held if label in own else None, part=label
            )
            for label in labels
        ]

    def _most(self, rival: Assembly) -> int:
        """The size of a rival. Without a target, its images are at most twice as many as those of the result."""
        settings, size = self._settings, self._result.components
        if settings.target_error is not None:
            return min(settings.components, max(_MOST_TO_A_TARGET, 4 * size))
        if size < settings.components:  # the result had no use for all that it may have, but a rival could
            return settings.components
        images = 1 if settings.project else rival.kets_per_component // self._ansatz.kets_per_component
        return min(size, max(_LEAST_TO_SETTLE if settings.extrapolate else _LEAST_RIVAL, 2 * size // images))


def _level(ansatz: Assembly, solution: Solution, root: int) -> Level:
    """A run with no estimate gets a rough one, so that hopeless rivals can drop out."""
    energy = float(solution.energies[root])
    for own in solution.extrapolations[root : root + 1]:
        if own.energy is not None and own.error is not None:
            corrections = own.corrections or [None] * len(own.points)
            moved = drift(own.points, corrections, ansatz)
            return Level(energy, own.energy, own.error, own.variance, moved, -(corrections[-1] or 0.0))
    if ansatz.residual_overlaps is None:
        return Level(energy, energy, 0.0)
    measured = second_order(ansatz, solution.components, solution.coefficients[:, root], energy, single_precision=True)
    drop = likely_drop(*measured, ansatz)
    return Level(energy, energy - drop, drop / 4)


def _lowest_single(ansatz: Assembly, rows: Array) -> float:
    own = ansatz.own_elements(rows)
    has_weight = own.overlap > 1e-3 * own.overlap.max()
    return float((own.hamiltonian[has_weight] / own.overlap[has_weight]).min())


def _part_within(sector: Assembly, solution: Solution) -> Held | None:
    """Those combinations of unprojected states that lie mostly in a sector, projected on it."""
    elements, columns = sector.among(solution.components), solution.coefficients
    weights, mixtures = np.linalg.eigh(hermitian(columns.conj().T @ elements.overlap @ columns))
    if not (inside := weights > _WITHIN).any():
        return None
    columns = columns @ mixtures[:, inside] / np.sqrt(weights[inside])
    energies, turn = np.linalg.eigh(hermitian(columns.conj().T @ elements.hamiltonian @ columns))
    return Held(sector, solution.components, columns @ turn, energies)


def _fewest(ansatz: Assembly, rows: Array, result: Result) -> Array:
    """Of the many images of a rival: as many as the `result` has, or more if that keeps them below it."""
    rows, roots = ansatz.normalize(rows), len(result.energies)
    state = Subspace.of(rows, ansatz.among(rows), PENALTY * ansatz.energy_scale, roots)
    ceiling = (state.value + np.mean(result.energies)) / 2
    least = result.components * (1 if state.value < ceiling else 2)
    while len(state) > least:
        smaller = state.select(np.delete(np.arange(len(state)), state.least_useful()))
        if state.value < ceiling < smaller.value:
            break
        state = smaller
    return state.components
