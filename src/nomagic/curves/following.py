"""A spectrum at each geometry of a scan, and which state goes on from which."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from nomagic.chemistry.molecule import MoleculeOptions, recorded_molecule
from nomagic.chemistry.system import Molecule
from nomagic.curves.path import ScanPath
from nomagic.curves.pool import turned_onto
from nomagic.curves.states import StatePoint, StateScanResult
from nomagic.errors import InputError, NomagicWarning
from nomagic.io.geometry import Geometry
from nomagic.solver.footprint import planning
from nomagic.solver.settings import Settings
from nomagic.spectra.request import Request
from nomagic.spectra.result import SpectrumResult
from nomagic.spectra.spectrum import Spectrum
from nomagic.workflow.session import Session

_LEAST_LIKENESS = 0.25  # the squared overlap with which a state goes on from one of another term


class Following:
    def __init__(
        self,
        path: ScanPath,
        molecule: MoleculeOptions,
        request: Request,
        settings: Settings,
        session: Session[StateScanResult],
    ) -> None:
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
                warnings.warn(f"the point at {point.value:g} failed: {point.error}", NomagicWarning, 4)
        return found

    def _solved(self, point: StatePoint, geometry: Geometry | str) -> StatePoint:
        if isinstance(geometry, str):
            return point._replace(error=geometry)
        with planning(self._settings):
            reference_energy = point.spectrum.roots[0].reference_energy if point.spectrum else None
            system = Molecule.at(geometry, self._molecule, reference_energy)
        session = Session(self._session.stopper, saved=point.spectrum, name=self._session.out)
        spectrum = Spectrum(system, self._request, self._settings, session).run()
        if not self._request.multiplicities and (spin := spectrum.states[0].multiplicity) and spectrum.converged:
            self._request = replace(self._request, multiplicities=(spin,))  # the curves keep the first ground state's
        return StatePoint(point.value, spectrum)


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
