"""Running a scan: the checks, the three passes over all points, and saving each point as it finishes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

import numpy as np

from nomagic.ansatz.determinants.spin.policy import require_multiplicity, spin_doubt
from nomagic.ansatz.determinants.systems.sizes import POINT_GROUP_IMAGES
from nomagic.chemistry.active.request import SpaceRequest
from nomagic.chemistry.active.whole import with_usual_fitting
from nomagic.chemistry.molecule import MoleculeOptions, build_molecule, fitting_basis, frozen_orbitals, molecule_record
from nomagic.chemistry.system import sizes_of
from nomagic.diagnostics import warn
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.geometry import Geometry, formula
from nomagic.keywords import checks_keywords, chosen
from nomagic.options import PointOptions, ScanOptions
from nomagic.pipeline.analyse import AnalysisOptions
from nomagic.pipeline.session import Session
from nomagic.pipeline.shell import Shell
from nomagic.pipeline.solve.spectrum import spectrum_settings
from nomagic.runtime.memory import BASE_BYTES, require_memory
from nomagic.runtime.threads import thread_count
from nomagic.scans.following import Following
from nomagic.scans.path import ScanPath, build_path
from nomagic.scans.points import Outcome, advance, system_at
from nomagic.scans.records import PASSES, ScanPoint, ScanSettings
from nomagic.scans.result import ScanResult
from nomagic.scans.spaces import FollowedSpace, with_orbitals
from nomagic.scans.states import StateScanResult
from nomagic.scans.workers import Workers
from nomagic.solver.footprint import whole_need
from nomagic.solver.settings import Settings, require_integer
from nomagic.solver.union import KnownPairs
from nomagic.spectra.request import Numbers, Request

_POOL_MATRICES = 9  # held at once while the pool is diagonalised
_FEW_POINTS = 100  # with more, the file takes too long to write after each
_DEFINING_OPTIONS = ("project", "sector", "multiplicity", "project_spin", "pt2", "extrapolate", "target_error")

_DEFINING_THE_SPACE = ("active", "max_orbitals", "optimize_orbitals", "outer", "spin_of_the_mean_field")


@checks_keywords
def scan(
    geometry: PathLike,
    values: str | Iterable[float] | None = None,
    *,
    components: int | None = None,
    window: int | None = None,
    complement: int | None = None,
    method: str = "grow",
    seed: int = 0,
    states: Numbers | None = None,
    **options: Unpack[ScanOptions],
) -> Any:
    """A curve by nuclear union CI: each geometry is solved, and then solved again in the determinants of them all.

    The other arguments are those of `solve`, and act on each geometry's own state. Energies are in hartree.

    Args:
        geometry: A template such as "He 0 0 0; He 0 0 {R}", or a file of frames.
        values: For the template: numbers, or "START:STOP:STEP" with STOP included.
        components: The most determinants that a geometry gives to the pool. By default 16; with `target_error`, 128.
        complement: How many of those are chosen for the union's sake. By default a sixth; with `target_error`, none.
        window: The neighbours on each side that join a point's union. By default all.
        states: Follow so many states, with the `multiplicities` and the `gap_error` that `spectrum` takes. There is
            then a spectrum at each geometry, and no union.

    Returns:
        A `ScanResult`, or with `states` a `StateScanResult`.

    Other Args:
        csv (PathLike): A file for the table.
        progress (Callable): Called with the name of the pass, the points done, and their total.
    """
    shell, target_error = chosen(Shell, options), options.get("target_error")
    if states is not None:
        _refuse_with_states(options, window=window, complement=complement, method=None if method == "grow" else method)
        spins, sector = options.get("multiplicities"), options.get("sector")
        return _of_states(
            geometry, values, Request.of(states, spins, options.get("gap_error"), components, sector), seed, options
        )
    if options.get("multiplicities") is not None or options.get("gap_error") is not None:
        raise InputError("--multiplicities and --gap-error are for a scan of several states: give --states")
    if components is None:
        components = 16 if target_error is None else 128
    checked = chosen(Settings, options, components=components, method=method, seed=seed)
    solver = {
        name: value
        for name in PointOptions.__annotations__
        if (value := getattr(checked, name, None)) != getattr(Settings, name, None)
    }
    _set_projection(solver, checked.may_project)
    if method == "fixed":
        raise InputError("a scan has no start to keep fixed: choose grow or evolve")
    complement = (components + 2) // 6 * (target_error is None) if complement is None else complement
    require_integer("complement", complement, 0)
    require_integer("the window", window or 0, 0)
    if complement >= components:
        raise InputError(f"complement ({complement}) must be less than the number of components ({components})")
    path, first, described = _read(geometry, values, options, checked.multiplicity)
    molecule = build_molecule(first, described := _fitted_if_large(first, described, options))
    if first.multiplicity:
        solver["multiplicity"] = first.multiplicity
    frozen = frozen_orbitals(molecule, described)
    space = _space(options, described, checked)
    require_multiplicity(checked, molecule.nao - frozen, (molecule.nelec[0] - frozen, molecule.nelec[1] - frozen))
    pool = components * min(len(path.values), len(path.values) if window is None else 2 * window + 1)
    if pool == components:
        complement = 0  # there is no union to complement
    sizes = sizes_of(molecule, described, fitting_basis(molecule, first, described))
    needs = space.whole_at(first).needs if space else whole_need(sizes.needs, POINT_GROUP_IMAGES, checked)
    needs[f"use a --window, or fewer points or components: the pool has {pool:,} determinants"] = (
        8.0 * _POOL_MATRICES * pool**2
    )
    left, each = require_memory(needs, shell.max_memory), sum(needs.values()) + BASE_BYTES
    affordable = 1 + int(left / each)

    points = tuple(
        ScanPoint(index, value, item) if isinstance(item, Geometry) else ScanPoint(index, value, None, error=item)
        for index, (value, item) in enumerate(zip(path.values, path.geometries, strict=True))
    )
    settings = ScanSettings(
        int(components), int(complement), window, method, int(seed), shell.max_memory, described, solver
    )
    if space:
        further = {"outer": chosen(AnalysisOptions, options).outer, "spin_of_the_mean_field": options.get("spin")}
        settings = replace(settings, space=asdict(space.request) | further)
    result = ScanResult(path.label, points, settings, molecule_record(molecule) | {"tags": first.tags})
    with shell.opened(ScanResult) as session, Workers(thread_count(), min(affordable, len(points))) as workers:
        if session.saved and checked.project is None:  # it does as it did
            _set_projection(solver, "project" in session.saved.settings.solver)
        start = _resumed(session.saved, result, shell.out) if session.saved else result
        if space:
            space.check(first, session)
        return _Scan(start, workers, session, (left - (workers.count - 1) * each) / 2, space).run()


def _read(
    geometry: PathLike, values: Any, options: ScanOptions, multiplicity: int | None
) -> tuple[ScanPath, Geometry, MoleculeOptions]:
    path = build_path(os.fspath(geometry), values, options.get("unit"))
    first = next(item for item in path.geometries if isinstance(item, Geometry))
    if first.point_charges is not None:
        raise InputError("a scan cannot have point charges: solve each geometry with `nomagic run`")
    charge, spin = first.charge_and_spin(options.get("charge"), options.get("spin"), multiplicity)
    basis = options.get("basis") or MoleculeOptions.basis
    is_fitted = bool(options.get("density_fit"))
    return (
        path,
        first,
        chosen(MoleculeOptions, options, basis=basis, charge=int(charge), spin=int(spin), density_fit=is_fitted),
    )


def _space(options: ScanOptions, molecule: MoleculeOptions, settings: Settings) -> FollowedSpace | None:
    request = chosen(SpaceRequest, options)
    chosen(AnalysisOptions, options).require_active_space(request.active)
    return FollowedSpace(molecule, request, options.get("spin") is not None, settings) if request.active else None


def _fitted_if_large(first: Geometry, molecule: MoleculeOptions, options: ScanOptions) -> MoleculeOptions:
    return with_usual_fitting(first, molecule, options.get("density_fit")) if options.get("active") else molecule


def _refuse_with_states(options: Any, **others: Any) -> None:
    names = (name for name in PointOptions.__annotations__ if name != "sector")
    given = {name: options.get(name) for name in names if options.get(name) != getattr(Settings, name, None)} | others
    for name in (name for name, value in given.items() if value is not None):
        raise InputError(
            f"--{name.replace('_', '-')} does not apply to a scan with --states, which takes --gap-error and -n"
        )


def _of_states(geometry: PathLike, values: Any, request: Request, seed: int, options: ScanOptions) -> StateScanResult:
    path, first, described = _read(geometry, values, options, None)
    if (
        request.multiplicities
        and request.multiplicities[0] % 2 == 0
        and not (described.spin or options.get("spin") == 0)
    ):
        described = replace(described, spin=1)
    described = _fitted_if_large(first, described, options)
    molecule, settings = build_molecule(first, described), spectrum_settings(request, seed, options.get("max_memory"))
    about = {"formula": formula(map(molecule.atom_pure_symbol, range(molecule.natm))), "charge": described.charge}
    with chosen(Shell, options).opened(StateScanResult) as session:
        space, settings = _space(options, described, settings), replace(settings, multiplicity=first.multiplicity)
        following = Following(path, described, request, settings, session, space, chosen(AnalysisOptions, options))
        return following.run(about | {"basis": described.basis})


def _set_projection(solver: dict[str, Any], is_projected: bool) -> None:
    """A scan's settings have the key only if it is true, and leave nothing to the default of a run."""
    solver.pop("project", None)
    solver |= {"project": True} if is_projected else {}


def _resumed(saved: ScanResult, fresh: ScanResult, out: PathLike | None) -> ScanResult:
    def defining(result: ScanResult) -> dict[str, Any]:
        settings = result.settings
        sizes = {"atoms": [symbol for symbol, _ in result.record["atoms"]], "components": settings.components}
        return (
            sizes
            | asdict(settings.molecule)
            | {"complement": settings.complement, "number of points": len(result.points)}
            | {name: settings.solver.get(name) for name in _DEFINING_OPTIONS}
            | {name: settings.space.get(name) for name in _DEFINING_THE_SPACE}
        )

    same_functions = all(saved.record[key] == fresh.record[key] for key in ("basis", "ecp"))
    for (name, before), now in zip(defining(saved).items(), defining(fresh).values(), strict=True):
        if (not same_functions) if name in ("basis", "ecp") else before != now:
            raise InputError(
                f"cannot resume {out}: it is of a different scan "
                f"(other {name.replace('_', ' ')}: {before} there, {now} here)"
            )
    for old, new in zip(saved.points, fresh.points, strict=True):
        if old.value != new.value or (
            old.geometry
            and new.geometry
            and not np.allclose(old.geometry.coordinates, new.geometry.coordinates, rtol=0, atol=1e-8)
        ):
            raise InputError(
                f"cannot resume {out}: it is of a different scan (other values or geometry at {new.value:g})"
            )
        if old.passes and saved.settings.molecule.frozen_core and "frozen_core" not in old.notes:
            system_at(old, saved.settings)  # which refuses a core that is not the atoms'
    return replace(fresh, points=saved.points, seconds=saved.seconds)


class _Scan:
    def __init__(
        self,
        start: ScanResult,
        workers: Workers,
        session: Session[ScanResult],
        room: float,
        space: FollowedSpace | None,
    ) -> None:
        """`room` is for the pools' matrices between two passes, in bytes."""
        self._start, self._workers, self._session = start, workers, session
        self._stopper, self._progress = session.stopper, session.progress
        self._points, self._settings = list(start.points), start.settings
        self._warnings: dict[str, list[float]] = {}
        self._known: dict[int, KnownPairs] = {}
        self._room, self._space = room, space

    def run(self) -> ScanResult:
        try:
            result = self._session.run(self._all_passes)
        finally:
            self._note_doubts()
            for message, values in self._warnings.items():
                places = ", ".join(f"{value:g}" for value in sorted(values))
                warn(f"at {places}: {message}")
        if all(point.error and not point.passes for point in result.points):
            raise InputError(f"every point failed; the first, at {result.points[0].value:g}: {result.points[0].error}")
        for point in result.points:
            if point.error:
                warn(f"the point at {point.value:g} failed: {point.error}")
        return result

    def _follow_the_space(self, space: FollowedSpace) -> None:
        """In order, since each point starts from the one before."""
        for point in self._points:
            if point.geometry is not None and point.orbitals is None and not self._stopper.reason():
                if self._progress:
                    self._progress("orbitals", point.index, len(self._points))
                point, messages = with_orbitals(point, space, self._settings, self._session)
                self._points[point.index] = point
                self._note(point, messages)
                self._session.checkpoint.offer(lambda: self._result().to_group(), now=len(self._points) <= _FEW_POINTS)
            if point.geometry is not None and point.orbitals is not None:
                space.passed(point.geometry, point.orbitals)

    def _note(self, point: ScanPoint, messages: Sequence[str]) -> None:
        for message in messages:
            self._warnings.setdefault(message.partition(" (")[0], []).append(point.value)

    def _all_passes(self) -> ScanResult:
        if self._space:
            self._follow_the_space(self._space)
        for number in range(len(PASSES)):
            if not self._stopper.reason():
                self._run_pass(number)
        return self._result()

    def _note_doubts(self) -> None:
        settings = Settings(1, **self._settings.solver)
        sectors: dict[str | None, str | None] = {}
        for point in self._points:
            if point.wavefunction is not None and point.s2 is not None:
                if doubt := spin_doubt(point.s2, point.wavefunction.electrons, settings):
                    self._warnings.setdefault(f"the state {doubt}", []).append(point.value)
                if (sector := point.found.sector) != (usual := sectors.setdefault(point.found.symmetry, sector)):
                    message = f"the lowest sector is {sector}, not {usual}: --sector follows one"
                    self._warnings.setdefault(message, []).append(point.value)

    def _result(self) -> ScanResult:
        return replace(self._start, points=tuple(self._points), seconds=self._session.seconds)

    def _neighbours(self, point: ScanPoint) -> list[ScanPoint]:
        window = len(self._points) if self._settings.window is None else self._settings.window
        near = self._points[max(point.index - window, 0) : point.index + window + 1]
        # Before its first pass, a point needs only to know how many there will be.
        return [other for other in near if other.passes] if point.passes else [point] * len(near)

    def _run_pass(self, number: int) -> None:
        self._drop_stale_unions()
        if PASSES[number] == "complement" and not self._settings.complement:
            self._points = [replace(point, passes=2) if point.passes == 1 else point for point in self._points]
        waiting = [point for point in self._points if point.passes == number and point.geometry is not None]
        waiting = [point for point in waiting if point.orbitals or not self._space]
        total = len(waiting) + sum(point.passes > number for point in self._points)
        if waiting and self._progress:
            self._progress(PASSES[number], total - len(waiting), total)
        for done, (point, messages, known) in enumerate(self._outcomes(number, waiting), total - len(waiting) + 1):
            self._points[point.index] = point
            if known and (size := sum(part.nbytes for part in known)) < self._room:
                self._known[point.index], self._room = known, self._room - size
            if PASSES[number] != "union":  # which changes no pool
                self._drop_stale_unions()
            self._note(point, messages)
            self._session.checkpoint.offer(lambda: self._result().to_group(), now=len(self._points) <= _FEW_POINTS)
            if self._progress:
                self._progress(PASSES[number], done, total)

    def _outcomes(self, number: int, waiting: Sequence[ScanPoint]) -> Iterator[Outcome]:
        # A complement should see those before it, so that pass goes in waves. The first ones find what all points lack.
        # The ends of the curve, which have fewest neighbours to borrow from, come last and serve themselves.
        size = self._workers.count if PASSES[number] == "complement" else max(len(waiting), 1)
        if PASSES[number] == "complement":
            waiting = sorted(waiting, key=lambda point: abs(2 * point.index + 1 - len(self._points)))
        for start in range(0, len(waiting), size):
            wave = waiting[start : start + size]
            if self._stopper.reason():
                return
            left = self._stopper.seconds_left
            tasks = (
                (point, self._neighbours(point), self._known.pop(point.index, None), self._settings, left())
                for point in wave
            )
            outcomes = self._workers.map(advance, tasks, self._stopper.reason)
            yield from (outcome for outcome in outcomes if outcome is not None)

    def _drop_stale_unions(self) -> None:
        """After a resume, a point that failed before may have joined the pool, or the window may have changed."""
        for point in self._points:
            if point.union_coefficients is not None:
                neighbours = self._neighbours(point)
                size = sum(other.components for other in neighbours)
                if tuple(other.index for other in neighbours) != point.pool or size != len(point.union_coefficients):
                    self._points[point.index] = replace(
                        point,
                        passes=2,
                        union_energy=None,
                        union_coefficients=None,
                        plain_coefficients=None,
                        rank=None,
                        pool=(),
                    )
