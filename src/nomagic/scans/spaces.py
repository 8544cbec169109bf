"""One active space along a scan: chosen at the first geometry, and followed from each to the next."""

import warnings
from dataclasses import replace
from typing import Any

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.request import SpaceRequest
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.chemistry.molecule import MoleculeOptions
from nomagic.errors import NomagicWarning
from nomagic.io.geometry import Geometry
from nomagic.pipeline.casscf.goal import Goal, for_orbitals
from nomagic.pipeline.casscf.saddles import optimised
from nomagic.pipeline.choosing import Chooser
from nomagic.pipeline.session import Session
from nomagic.scans.pool import turned_onto
from nomagic.scans.records import ScanPoint, ScanSettings
from nomagic.solver.settings import Settings


class FollowedSpace:
    def __init__(self, molecule: MoleculeOptions, request: SpaceRequest, has_spin: bool, settings: Settings) -> None:
        self.request, self._molecule, self._has_spin, self._settings = request, molecule, has_spin, settings
        self._last: tuple[Geometry, Orbitals] | None = None

    def whole_at(self, geometry: Geometry) -> WholeMolecule:
        return WholeMolecule.at(geometry, self._molecule, self._settings.max_memory)

    def check(self, geometry: Geometry, session: Session[Any]) -> None:
        """Refuse a space that no geometry can have."""
        Chooser(self.whole_at(geometry), self.request, session, self._settings.seed)

    def next_orbitals(self, whole: WholeMolecule, session: Session[Any]) -> Orbitals:
        chooser = Chooser(whole, self.request, session.part(None), self._settings.seed)
        if self._last is None:
            return chooser.orbitals(self._has_spin, for_all_spins=False)
        geometry, before = self._last
        return chooser.following(before, turned_onto(geometry.coordinates, whole.molecule))

    def passed(self, geometry: Geometry, orbitals: Orbitals) -> None:
        self._last = geometry, orbitals


def with_orbitals(
    point: ScanPoint, space: FollowedSpace, settings: ScanSettings, session: Session[Any]
) -> tuple[ScanPoint, list[str]]:
    """The point with its orbitals, unless the job must end first, and any warnings."""
    assert point.geometry is not None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NomagicWarning)
        whole = space.whole_at(point.geometry)
        orbitals = space.next_orbitals(whole, session)
        if space.request.optimize_orbitals and not session.stopper.reason():
            state = Settings(settings.components, seed=settings.seed, max_memory=settings.max_memory, **settings.solver)
            goal = Goal.of([for_orbitals(replace(state, project=bool(state.project)))])
            system = ActiveSpace.of(whole, orbitals.noting(purpose=goal.purpose))
            system.check(state)
            orbitals = optimised(system, goal, session.part(None))[0]
    messages = [str(item.message) for item in caught if item.category is NomagicWarning]
    return point if session.stopper.reason() else replace(point, orbitals=orbitals), messages
