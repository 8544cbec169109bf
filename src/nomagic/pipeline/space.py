"""A job's active space: chosen afresh, or taken from the file that is being resumed."""

from collections.abc import Sequence
from typing import Any

from nomagic.ansatz.system import Problem
from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.request import SpaceRequest
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.active.whole import WholeMolecule, with_usual_fitting
from nomagic.chemistry.checks import require_supported
from nomagic.chemistry.molecule import MoleculeOptions
from nomagic.chemistry.system import checked, refuse_options_of_a_geometry
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.geometry import Geometry
from nomagic.pipeline.choosing import Chooser
from nomagic.pipeline.resume import require_same_problem
from nomagic.pipeline.session import Session
from nomagic.results.orbitals import SavedOrbitals
from nomagic.results.state import Result
from nomagic.solver.run import Progress
from nomagic.solver.settings import Settings
from nomagic.spin_states.fragments import require_members

_OF_THE_SPACE = ("spin", "frozen_core", "orbitals", "orbitals_optimised_for")


class Spaces:
    """`saved` is the problem of any resumed work. `fragments` are checked before the mean field is run."""

    def __init__(
        self,
        request: SpaceRequest,
        settings: Settings,
        session: Session[Any],
        saved: Problem | None,
        for_all_spins: bool,
        fragments: dict[str, list[int]] | None,
    ) -> None:
        self._request, self._settings, self._session = request, settings, session
        self._saved = session.saved_orbitals.problem if session.saved_orbitals else saved
        self._for_all_spins, self._fragments = for_all_spins, fragments

    def at(self, geometry: Geometry, options: MoleculeOptions, density_fit: bool | None, has_spin: bool) -> ActiveSpace:
        options = with_usual_fitting(geometry, options, density_fit)
        has_spin = has_spin and not (self._for_all_spins and abs(options.spin) < 2)  # which says only odd or even
        return self._space(WholeMolecule.at(geometry, options, self._settings.max_memory), has_spin)

    def of(self, field: Any, frozen: Any, options: dict[str, Any]) -> ActiveSpace:
        """For a user's mean field, as it is."""
        refuse_options_of_a_geometry(options)
        if frozen is not None:
            raise InputError("frozen and active both choose the active orbitals: give only one")
        require_supported(field)
        whole = WholeMolecule(checked(field), None, self._settings.max_memory, bool(options.get("frozen_core")))
        return self._space(whole, has_spin=True)

    def _space(self, whole: WholeMolecule, has_spin: bool) -> ActiveSpace:
        session = self._session
        if self._fragments:
            require_members(self._fragments, whole.molecule.natm, "atom")
        chooser = Chooser(whole, self._request, session, self._settings.seed)
        with session.working(session.saved_orbitals.seconds if session.saved_orbitals else 0.0):
            orbitals = resumed_orbitals(session.name, self._saved, whole, self._request) if self._saved else None
            if orbitals and has_spin and (unpaired := orbitals.origin.unpaired) != abs(whole.molecule.spin):
                raise InputError(f"cannot resume {session.name}: its mean field has another spin, {unpaired}")
            if orbitals is None:
                session.saved = session.saved_orbitals = None
                save_orbitals(session, whole, orbitals := chooser.orbitals(has_spin, self._for_all_spins))
            system = ActiveSpace.of(whole, orbitals)
        if session.progress:
            stage = f"active space ({sum(system.integrals.electrons)}e, {system.integrals.size}o)"
            session.progress(Progress(stage, 0, system.reference_energy, session.seconds, True))
        return system


def resumed_orbitals(name: PathLike, saved: Problem, whole: WholeMolecule, request: SpaceRequest) -> Orbitals | None:
    """None if their choice was cut short."""
    present = whole.problem()
    before = {key: value for key, value in saved.description.items() if key not in _OF_THE_SPACE}
    now = present.description | {"active_space": str(request)}
    require_same_problem(name, Problem(before, saved.notes), Problem(now, present.notes))
    orbitals, spin = Orbitals.saved_in(saved), abs(whole.molecule.spin)
    if orbitals.origin.unpaired < spin:
        raise InputError(f"cannot resume {name}: its mean field has {orbitals.origin.unpaired} unpaired, not {spin}")
    if orbitals.origin.purpose and not request.optimize_orbitals:
        raise InputError(f"cannot resume {name}: it was run with --optimize-orbitals")
    return None if orbitals.origin.stage == "unfinished" else orbitals


def save_orbitals(
    session: Session[Any], whole: WholeMolecule, orbitals: Orbitals, states: Sequence[Result] = ()
) -> None:
    saved = SavedOrbitals(orbitals.recorded(whole.problem()), tuple(states), session.seconds)
    session.checkpoint.offer(saved.to_group, now=not states)
