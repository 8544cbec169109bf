"""A scan of several states: a spectrum at each geometry, and which state goes on from which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.molecule import build_molecule, recorded_molecule, rotation_onto
from nomagic.io.geometry import formula
from nomagic.linalg import lowdin
from nomagic.pipeline.job import Job
from nomagic.pipeline.read import MoleculeInput
from nomagic.pipeline.resume import Saved
from nomagic.pipeline.session import Session
from nomagic.pipeline.solve.spectrum import SpectrumTask
from nomagic.results.orbitals import SavedOrbitals
from nomagic.results.state import Result
from nomagic.runtime.executor import Executor
from nomagic.scans.driver import ScanDriver
from nomagic.scans.path import ScanPath
from nomagic.scans.records import ScanPoint
from nomagic.scans.states import StatePoint, StateScanResult
from nomagic.solver.run import CUT_SHORT
from nomagic.spectra.result import SpectrumResult

_LEAST_LIKENESS = 0.25  # the squared overlap with which a state goes on from one of another term
_GRACE = 2.0  # seconds in which a worker that is told to stop may hand back the states that it has


def scan_states(
    job: Job[SpectrumResult], path: ScanPath, saved: Saved[StateScanResult], session: Session, executor: Executor
) -> StateScanResult:
    """By default the curves have the spin of the first point's ground state, so that is found first."""
    source, task, points = cast(MoleculeInput, job.source), cast(SpectrumTask, job.task), list(path.points())
    molecule = build_molecule(source.geometry, source.options)
    about = {"formula": formula(map(molecule.atom_pure_symbol, range(molecule.natm)))}
    about |= {name: getattr(source.options, name) for name in ("charge", "basis")}
    if earlier := saved.result:
        saved.require_same("scan", {"values": [point.value for point in earlier.points]}, {"values": path.values})
        for index, point in enumerate(earlier.points):
            if checkpoint := point.spectrum or earlier.orbitals.get(index):
                points[index] = _with_checkpoint(points[index], checkpoint)

    def assemble(points: Sequence[ScanPoint]) -> StateScanResult:
        orbitals = {point.index: point.checkpoint for point in points if isinstance(point.checkpoint, SavedOrbitals)}
        return StateScanResult(path.label, _link(points), about, orbitals=orbitals)

    driver = ScanDriver(
        points, lambda _: replace(job, task=task), _with_checkpoint, assemble, saved.path, session, executor
    )
    # Saved points go before the others, so that options which do not suit them are refused with the file as it was.
    waiting = [point.index for point in sorted(points, key=lambda point: -point.passes) if point.geometry is not None]
    total = len(points)
    session.begin("solve")
    while waiting and (earlier or not task.request.multiplicities):
        driver.report("spectrum", total - len(waiting), total)
        if earlier or job.space.active is not None:  # its orbitals, or its saved states, are too dear to find twice
            driver.store(first := driver.solve_task(points[waiting.pop(0)], is_alone=True)())
            is_settled, spin = isinstance(first.checkpoint, SpectrumResult), _ground_spin(first)
        else:
            spin = driver.find_ground_spin(points[waiting[0]])
            if not (is_settled := spin is not None):
                waiting.pop(0)
        if spin is not None and not task.request.multiplicities:
            task = replace(task, request=replace(task.request, multiplicities=(spin,)))
        if is_settled or session.stopper.reason():
            break
    driver.report("spectrum", total - len(waiting), total)
    if job.space.active is not None:
        driver.follow_active_space(waiting)
        waiting = [index for index in waiting if driver.points[index].orbitals]
        session.begin("solve")
    tasks = (driver.solve_task(driver.points[index]) for index in waiting)
    for solved in driver.map("spectrum", tasks, total - len(waiting), total, _GRACE):
        driver.store(solved)
    driver.warn_of_points()
    return assemble(driver.points)


def _ground_spin(point: ScanPoint) -> int | None:
    spectrum = point.checkpoint
    is_whole = isinstance(spectrum, SpectrumResult) and spectrum.stop_reason not in CUT_SHORT
    return cast(SpectrumResult, spectrum).states[0].multiplicity if is_whole else None


def _with_checkpoint(point: ScanPoint, checkpoint: SpectrumResult | SavedOrbitals) -> ScanPoint:
    is_solved = isinstance(checkpoint, SpectrumResult)
    orbitals: Orbitals | None = Saved[SpectrumResult].from_checkpoint("", checkpoint).orbitals
    if orbitals and orbitals.origin.stage == "unfinished":
        orbitals = None
    return replace(point, checkpoint=checkpoint, orbitals=orbitals, warnings=checkpoint.warnings, passes=int(is_solved))


def _link(points: Sequence[ScanPoint]) -> tuple[StatePoint, ...]:
    """States of one term keep their order, as they cannot cross. Where the terms change, overlaps decide."""
    linked: list[StatePoint] = []
    before: StatePoint | None = None
    count = 0
    for point in points:
        if not isinstance(spectrum := point.checkpoint, SpectrumResult):
            linked.append(StatePoint(point.value, error=point.error))
            continue
        sources, curves = _sources(before.spectrum, spectrum) if before and before.spectrum else {}, []
        for at in range(len(spectrum.states)):
            curves.append(before.curves[sources[at]] if before and at in sources else count)
            count += at not in sources
        linked.append(before := StatePoint(point.value, spectrum, tuple(curves), point.error))
    return tuple(linked)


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


def _likeness(before: Result, now: Result) -> float:
    """The orbitals are carried over in Löwdin's basis, and so stay orthonormal."""
    if before.notes.multiplicity != now.notes.multiplicity:
        return 0.0
    old, new = (recorded_molecule(result.problem.notes["molecule"]) for result in (before, now))
    there, here = before.wavefunction.metric, now.wavefunction.metric
    carried = (
        lowdin(np.eye(len(here)), here, 1e-12) @ rotation_onto(old.atom_coords(), new) @ lowdin(there, there, 1e-12)
    )
    state = before.wavefunction
    state = replace(state, alpha=carried @ state.alpha, beta=carried @ state.beta, metric=here)
    return now.wavefunction.overlap(state) ** 2
