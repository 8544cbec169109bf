"""Stage 2 for an active space: its orbitals are chosen afresh, followed from a neighbouring geometry, or resumed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.chemistry.active import automatic
from nomagic.chemistry.active.orbitals import OrbitalOrigin, Orbitals
from nomagic.chemistry.active.reference import ReferenceOrbitals, max_unpaired_in, select_around_gap
from nomagic.chemistry.active.request import Counts, SpaceRequest
from nomagic.chemistry.active.shells import avas_from_functions, avas_from_shells, require_in_basis
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.chemistry.checks import require_supported
from nomagic.chemistry.mean_field import MeanFieldSearch, ionic_unpaired
from nomagic.chemistry.molecule import rotation_onto
from nomagic.chemistry.system import check_mean_field
from nomagic.errors import InputError, warn
from nomagic.pipeline.job import Job, Space
from nomagic.pipeline.read import MeanFieldInput, MoleculeInput
from nomagic.pipeline.resume import Saved
from nomagic.pipeline.session import R, Session
from nomagic.pipeline.solve.ground_state import Calculation
from nomagic.results.orbitals import SavedOrbitals
from nomagic.results.state import Result
from nomagic.solver.run import Stopped
from nomagic.solver.settings import Settings
from nomagic.spin_states.fragments import require_members

_SAME_SPACE = 0.5  # the least overlap of the active orbitals at two neighbouring geometries


def choose_active_space(
    job: Job[R], molecule: MoleculeInput | MeanFieldInput, saved: Saved[R], session: Session
) -> Space[R]:
    """The Hamiltonian over the active orbitals, with the core's mean field in its one-electron part."""
    max_memory, has_spin = job.task.settings.max_memory, True
    if isinstance(molecule, MeanFieldInput):
        require_supported(molecule.field)
        whole = WholeMolecule(check_mean_field(molecule.field), None, max_memory, molecule.frozen_core)
    else:
        whole = WholeMolecule.at(molecule.geometry, molecule.options, max_memory)
        # For a ladder, the least spin says only whether the electrons are odd or even.
        has_spin = molecule.has_spin and not (job.task.covers_all_spins and abs(molecule.options.spin) < 2)
    if job.analysis.fragments:
        require_members(job.analysis.fragments, whole.molecule.natm, "atom")
    chooser = ActiveSpaceChooser(whole, job.space, session, job.task.settings.seed)
    if (orbitals := saved.orbitals_for(whole, job.space, has_spin)) is not None:
        session.repeat_warnings()
    else:
        if job.neighbour:
            geometry, before = job.neighbour
            orbitals = chooser.follow(before, rotation_onto(geometry.coordinates, whole.molecule))
        else:
            orbitals = chooser.choose(has_spin, job.task.covers_all_spins)
        saved = Saved(saved.path)
        session.offer(lambda: orbital_checkpoint(whole, orbitals), now=True)
    system = ActiveSpace.of(whole, orbitals)
    system.may_lower_sz = not job.keeps_sz
    size = f"{sum(system.integrals.electrons)}e, {system.integrals.size}o"
    session.report(f"active space ({size})", 0, system.reference_energy)
    return Space(system, saved)


def orbital_checkpoint(whole: WholeMolecule, orbitals: Orbitals, states: Sequence[Result] = ()) -> SavedOrbitals:
    """`states` are those that the orbitals are being optimised for, over the active orbitals."""
    return SavedOrbitals(orbitals.add_to_problem(whole.problem()), tuple(states), 0.0)


class ActiveSpaceChooser:
    """Of the core and the active orbitals. A request that the molecule cannot meet is refused at once."""

    def __init__(self, whole: WholeMolecule, request: SpaceRequest, session: Session, seed: int) -> None:
        self._whole, self._request, self._session, self._seed = whole, request, session, seed
        self._choice, molecule = request.choice, whole.molecule
        self._least, self._most = abs(molecule.spin), most_unpaired(molecule.nao, molecule.nelectron)
        if isinstance(self._choice, Counts):
            self._most = max_unpaired_in(self._choice, molecule.nelectron, molecule.nao, self._least)
            self._require_size(self._choice.orbitals)
        elif self._choice is not None:
            require_in_basis(whole, self._choice)
        self._stage = ""

    def choose(self, spin_is_given: bool, for_all_spins: bool) -> Orbitals:
        """Unless it is given, the mean field's spin is sought for a ladder, and for any open d or f shell."""
        whole, search = self._whole, self._search()
        is_free = not spin_is_given and (for_all_spins or bool(ionic_unpaired(whole.molecule)))
        if whole.is_ours:
            spins = range(self._least, (self._most if is_free else self._least) + 1, 2)
            field = ReferenceOrbitals.of(whole, *search.find(spins))
            if spin_is_given and not search.was_stopped:
                search.warn_if_high_spin_is_far_lower(field.unpaired, field.energy, self._most)
        else:
            field = ReferenceOrbitals.of(whole, whole.field, "given" + ", not converged" * (not whole.field.converged))
        is_guess = isinstance(self._choice, Counts) and self._choice.orbitals > field.unpaired
        origin = OrbitalOrigin(str(self._request), field.kind, field.unpaired, field.energy, is_guess=is_guess)
        orbitals = Orbitals(*self._split(field, origin, is_unfinished=search.was_stopped), origin)
        self._require_size(orbitals.active.shape[1])
        if not orbitals.active.size or 2 * orbitals.core.shape[1] == whole.molecule.nelectron:
            raise InputError(f"--active {self._request} holds no electrons: add a shell that does")
        orbitals = orbitals.symmetrise(whole)
        if isinstance(self._choice, Counts) and len(orbitals.symmetries(whole)) < len(whole.operations):
            warn(f"--active {self._request} holds only a part of some orbitals that the symmetry makes alike")
        return orbitals.with_origin(stage="unfinished") if self._session.stopper.reason() else orbitals

    def follow(self, before: Orbitals, carry: Array) -> Orbitals:
        """The same space as at the geometry `before`. `carry` takes AO coefficients from there to here."""
        whole, unpaired = self._whole, before.origin.unpaired
        core, size = before.core.shape[1], before.active.shape[1]
        carried = carry @ before.active
        inner = whole.orthonormalise(carry @ before.core)
        carried = whole.orthonormalise(carried - inner @ inner.T @ whole.metric @ carried)
        search, near = self._search(), np.hstack([inner, carried])
        near = np.hstack([near, whole.complement(near)])
        field = ReferenceOrbitals.of(whole, *search.find(range(unpaired, unpaired + 1), near))
        origin = OrbitalOrigin(before.origin.request, field.kind, unpaired, field.energy)
        origin = replace(origin, purpose=before.origin.purpose, multiplicities=before.origin.multiplicities)
        filled = field.filled.shape[1] - core
        counts = filled, size - filled - unpaired
        if isinstance(self._choice, list) and not any(shell.axis for shell in self._choice):  # the molecule may rotate
            blocks = avas_from_shells(whole, field, self._choice, counts)
        else:
            blocks = avas_from_functions(field, whole.metric @ carried, counts)
        if before.origin.purpose is not None:  # optimised orbitals are a better start than the mean field's
            blocks = inner, carried
        if np.linalg.svdvals(blocks[1].T @ whole.metric @ carried).min() < _SAME_SPACE:
            warn("the active space changes its character here: take smaller steps, or add --optimize-orbitals")
        orbitals = Orbitals(*blocks, origin).symmetrise(whole)
        return orbitals.with_origin(stage="unfinished") if search.was_stopped else orbitals

    def _split(self, field: ReferenceOrbitals, origin: OrbitalOrigin, is_unfinished: bool) -> tuple[Array, Array]:
        if isinstance(self._choice, Counts):
            levels = np.arange(len(field.levels)) if is_unfinished else field.levels
            return select_around_gap(field._replace(levels=levels), self._choice)
        if self._choice is not None:
            return avas_from_shells(self._whole, field, self._choice)
        if field.unpaired > (self._request.max_orbitals or field.unpaired):
            raise InputError(
                f"--max-orbitals {self._request.max_orbitals} cannot hold the mean field's {field.unpaired} unpaired "
                "electrons: allow more, or give a lower --spin"
            )
        core, active = automatic.choose_automatically(
            self._whole, field, origin, self._request.max_orbitals, self._cheap_state
        )
        # As every other space does, it then holds the mean field, and a scan can follow it without a step.
        filled = field.filled.shape[1] - core.shape[1]
        empty = active.shape[1] - filled - field.unpaired
        return avas_from_functions(field, self._whole.metric @ active, (filled, empty))

    def _cheap_state(self, system: ActiveSpace) -> Result:
        """Of the least spin that is asked for, which has the most correlation."""
        settings = Settings(automatic.COMPONENTS, seed=self._seed, max_memory=self._whole.max_memory)
        settings = replace(settings, project=False, project_spin=True, rounds=0, search=False)
        return Calculation(system, settings, self._session.part("ranking")).run()

    def _require_size(self, size: int) -> None:
        if size > (self._request.max_orbitals or size):
            limit = self._request.max_orbitals
            raise InputError(f"--active {self._request} has {size} orbitals, more than --max-orbitals {limit}")

    def _search(self) -> MeanFieldSearch:
        whole = self._whole
        return MeanFieldSearch(whole.molecule, whole.mean_field, threads=whole.threads, report=self._report)

    def _report(self, stage: str, energy: float) -> None:
        self._session.report(stage, 0, float(energy), milestone=stage != self._stage)
        self._stage = stage
        if reason := self._session.stopper.reason():
            raise Stopped(reason)
