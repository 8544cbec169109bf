"""A spectrum at each geometry of a scan, and which state goes on from which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.molecule import MoleculeOptions, recorded_molecule
from nomagic.chemistry.on_atoms import OnAtoms
from nomagic.chemistry.system import Molecule
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.io.geometry import Geometry
from nomagic.pipeline.analyse import AnalysisOptions
from nomagic.pipeline.session import Session
from nomagic.pipeline.space import resumed_orbitals
from nomagic.pipeline.stages import finished
from nomagic.pipeline.tasks import SpectrumJob
from nomagic.scans.path import ScanPath
from nomagic.scans.pool import turned_onto
from nomagic.scans.spaces import FollowedSpace
from nomagic.scans.states import StatePoint, StateScanResult
from nomagic.solver.footprint import planning
from nomagic.solver.settings import Settings
from nomagic.spectra.request import Request
from nomagic.spectra.result import SpectrumResult

_LEAST_LIKENESS = 0.25  # the squared overlap with which a state goes on from one of another term


class Following:
    def __init__(
        self,
        path: ScanPath,
        molecule: MoleculeOptions,
        request: Request,
        settings: Settings,
        session: Session[StateScanResult],
        space: FollowedSpace | None,
        wanted: AnalysisOptions,
    ) -> None:
        self._space, self._wanted = space, wanted
        self._path, self._molecule, self._request, self._settings = path, molecule, request, settings
        self._session, self._points = session, [StatePoint(value) for value in path.values]
        if (saved := session.saved) is not None:
            if [point.value for point in saved.points] != list(path.values):
                raise InputError(f"cannot resume {session.out}: it is of a different scan (other values)")
            self._points = list(saved.points)

    def run(self, about: dict[str, Any]) -> StateScanResult:
        def result() -> StateScanResult:
            return StateScanResult(self._path.label, linked(self._points), about, self._session.seconds)

        def work() -> StateScanResult:
            for index, geometry in enumerate(self._path.geometries):
                if self._session.progress:
                    self._session.progress("spectrum", index, len(self._points))
                if self._session.stopper.reason() and any(point.spectrum for point in self._points):
                    break
                self._points[index] = self._solved(self._points[index], geometry)
                self._session.checkpoint.offer(lambda: result().to_group())
            return result()

        found = self._session.run(work)
        for point in found.points:
            if point.error:
                warn(f"the point at {point.value:g} failed: {point.error}")
        return found

    def _solved(self, point: StatePoint, geometry: Geometry | str) -> StatePoint:
        if isinstance(geometry, str):
            return point._replace(error=geometry)
        session = Session(self._session.stopper, saved=point.spectrum, name=self._session.out)
        with planning(self._settings):
            system = self._system(geometry, session)
        job, optimize = (
            SpectrumJob(self._settings, self._request),
            bool(self._space and self._space.request.optimize_orbitals),
        )
        spectrum = finished(job, system, session, optimize, self._wanted)
        if self._space:
            self._space.passed(geometry, Orbitals.saved_in(spectrum.roots[0].problem))
        if not self._request.multiplicities and (spin := spectrum.states[0].multiplicity) and spectrum.converged:
            self._request = replace(self._request, multiplicities=(spin,))  # the curves keep the first ground state's
        return StatePoint(point.value, spectrum)

    def _system(self, geometry: Geometry, session: Session[SpectrumResult]) -> OnAtoms:
        saved = session.saved.roots[0] if session.saved else None
        if self._space is None:
            return Molecule.at(geometry, self._molecule, saved.reference_energy if saved else None)
        whole = self._space.whole_at(geometry)
        orbitals = resumed_orbitals(session.name, saved.problem, whole, self._space.request) if saved else None
        if orbitals is None:
            session.saved, orbitals = None, self._space.next_orbitals(whole, session)
        return ActiveSpace.of(whole, orbitals)


def linked(points: Sequence[StatePoint]) -> tuple[StatePoint, ...]:
    """States of one term keep their order, as they cannot cross. Where the terms change, overlaps decide."""
    found: list[StatePoint] = []
    count = 0
    for point in points:
        if point.spectrum is not None:
            before = next((other for other in reversed(found) if other.spectrum), None)
            sources = _sources(before.spectrum, point.spectrum) if before and before.spectrum else {}
            curves = []
            for at in range(len(point.spectrum.states)):
                curves.append(before.curves[sources[at]] if before and at in sources else count)
                count += at not in sources
            point = point._replace(curves=tuple(curves))
        found.append(point)
    return tuple(found)


def _sources(before: SpectrumResult, now: SpectrumResult) -> dict[int, int]:
    """For the states that go on from one before: which."""
    keys, same_group = _keys(before), before.roots[0].notes.symmetry == now.roots[0].notes.symmetry
    sources = {at: keys.index(key) for at, key in enumerate(_keys(now)) if key in keys and same_group}
    new = [at for at in range(len(now.states)) if at not in sources]
    old = [at for at in range(len(before.states)) if at not in sources.values()]
    likeness = np.array([[_likeness(before.state(j), now.state(k)) for j in old] for k in new])
    for row, column in zip(*linear_sum_assignment(likeness.reshape(len(new), len(old)), maximize=True), strict=True):
        if likeness[row, column] > _LEAST_LIKENESS:
            sources[new[row]] = old[column]
    return sources


def _keys(spectrum: SpectrumResult) -> list[tuple[str, int]]:
    labels = [state.label for state in spectrum.states]
    return [(label, labels[:at].count(label)) for at, label in enumerate(labels)]


def _likeness(before: Any, now: Any) -> float:
    """The orbitals are carried over in Löwdin's basis, and so stay orthonormal."""
    if before.notes.multiplicity != now.notes.multiplicity:
        return 0.0
    old, new = (recorded_molecule(result.problem.notes["molecule"]) for result in (before, now))
    carried = (
        _root(now.wavefunction.metric, -1) @ turned_onto(old.atom_coords(), new) @ _root(before.wavefunction.metric, 1)
    )
    state = before.wavefunction
    state = replace(state, alpha=carried @ state.alpha, beta=carried @ state.beta, metric=now.wavefunction.metric)
    return now.wavefunction.overlap(state) ** 2


def _root(metric: Any, sign: int) -> Any:
    values, vectors = np.linalg.eigh(metric)
    return vectors * np.maximum(values, 1e-12) ** (sign / 2) @ vectors.T
