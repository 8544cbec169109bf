"""Mapping the pipeline over the points of a scan. Each point is saved as it finishes, and may fail on its own."""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar, cast

from nomagic.chemistry.active.orbitals import Orbitals
from nomagic.chemistry.active.space import ActiveSpace
from nomagic.errors import InputError, collect_warnings, warn
from nomagic.io.atomic import PathLike
from nomagic.io.geometry import Geometry
from nomagic.pipeline.active_space import orbital_checkpoint
from nomagic.pipeline.job import Job
from nomagic.pipeline.read import MoleculeInput
from nomagic.pipeline.resume import CannotResume, Saved
from nomagic.pipeline.session import R, Session, Stopper
from nomagic.pipeline.stages import prepare, run_stages
from nomagic.results.storable import Log, Storable
from nomagic.runtime.executor import Executor
from nomagic.runtime.memory import machine_bytes
from nomagic.scans.records import ScanPoint
from nomagic.spectra.result import SpectrumResult

T = TypeVar("T")
_FEW_POINTS = 100  # with more, or with spectra, the file takes too long to write after each


class ScanDriver(Generic[R]):
    """Holds the points as they advance.

    Args:
        job_at: The job at a point, but for its geometry and its neighbour.
        record: The point with what it keeps of the job's result.
        assemble: The scan's result, from the points.
        path: The file that is being resumed, if any.
    """

    def __init__(
        self,
        points: Iterable[ScanPoint],
        job_at: Callable[[ScanPoint], Job[R]],
        record: Callable[[ScanPoint, R], ScanPoint],
        assemble: Callable[[Sequence[ScanPoint]], Storable],
        path: PathLike,
        session: Session,
        executor: Executor,
    ) -> None:
        self.points, self._job_at, self._record, self._assemble = list(points), job_at, record, assemble
        self._path, self._session, self._executor = path, session, executor

    def follow_active_space(self, indices: Container[int]) -> None:
        """Stages 1 to 3 at those points, in order, since each point's orbitals start from those before."""
        self._session.begin("orbitals")
        neighbour: tuple[Geometry, Orbitals] | None = None
        for point in self.points:
            if point.index in indices and point.orbitals is None and not self._session.stopper.reason():
                self.report("orbitals", point.index, len(self.points))
                job = replace(self._job(point, 1), neighbour=neighbour)
                self.store(point := _attempt(point, partial(_find_orbitals, point, job, self._session.stopper)))
            if point.geometry is not None and point.orbitals is not None:
                neighbour = point.geometry, point.orbitals

    def solve_task(self, point: ScanPoint, is_alone: bool = False) -> Callable[[], ScanPoint]:
        """All five stages at the point, from as far as it has got."""
        job = self._job(point, 1 if is_alone else self._executor.sharing)
        task = partial(_solve, point, job, self._record, self._path, self._session.stopper)
        return partial(_attempt, point, task)

    def find_ground_spin(self, point: ScanPoint) -> int | None:
        """The multiplicity of the lowest state at the point. None if the point fails."""
        job, spins = self._job(point, 1), list[int | None]()

        def find() -> ScanPoint:
            with _session_at(Saved(), self._session.stopper) as session:
                task, space = prepare(job, Saved(), session)
                spins.extend(task.average(space, session, None).multiplicities)
            return point

        self.points[point.index] = _attempt(point, find)
        return spins[0] if spins else None

    def map(self, name: str, tasks: Iterable[Callable[[], T]], done: int, total: int, grace: float = 0) -> Iterator[T]:
        """The tasks' results as they finish, until the job must end. The rest is for the display of progress."""
        finished = self._executor.map(tasks, self._session.stopper.reason, grace)
        for count, (_, outcome) in enumerate(finished, done + 1):
            yield outcome
            self.report(name, count, total)

    def store(self, point: ScanPoint) -> None:
        """There is no file until some point has work to save."""
        self.points[point.index] = point
        if any(other.passes or other.orbitals for other in self.points):
            is_quick = len(self.points) <= _FEW_POINTS and not isinstance(point.checkpoint, SpectrumResult)
            self._session.offer(lambda: self._assemble(self.points), now=is_quick)

    def report(self, name: str, done: int, total: int) -> None:
        if self._session.progress:
            self._session.progress(name, done, total)

    def warn_of_points(self, doubts: Iterable[tuple[float, str]] = ()) -> None:
        """Each warning once, with the values where it arose. `doubts` are further ones."""
        known, places = self._session.log().warnings, dict[str, dict[float, str]]()
        for value, message in [*((point.value, text) for point in self.points for text in point.warnings), *doubts]:
            if message not in known:
                places.setdefault(re.sub(r"[0-9]+", "", message), {})[value] = message
        for texts in places.values():  # which differ only in their numbers
            example = f" (at {min(texts):g})" * (len(set(texts.values())) > 1)
            warn(f"at {', '.join(f'{value:g}' for value in sorted(texts))}: {texts[min(texts)]}{example}")
        failed = [point for point in self.points if point.error]
        if len(failed) == len(self.points) and not any(point.passes for point in failed):
            raise InputError(f"every point failed; the first, at {failed[0].value:g}: {failed[0].error}")
        for point in failed:
            warn(f"the point at {point.value:g} failed: {point.error}")

    def _job(self, point: ScanPoint, sharing: int) -> Job[R]:
        """`sharing` jobs run at once, in the same memory."""
        job = self._job_at(point)
        assert isinstance(job.source, MoleculeInput) and point.geometry is not None
        settings = job.task.settings
        if sharing > 1:
            megabytes = min(settings.max_memory or math.inf, machine_bytes() / 1e6)
            settings = replace(settings, max_memory=megabytes / sharing)
        source = replace(job.source, geometry=point.geometry)
        return replace(job, source=source, task=replace(job.task, settings=settings))


def _attempt(point: ScanPoint, step: Callable[[], ScanPoint]) -> ScanPoint:
    try:
        return replace(step(), error=None)
    except Exception as error:
        if isinstance(error, CannotResume) or (point.passes and isinstance(error, InputError)):
            raise  # a point that has been solved before is not at fault, but the options are
        return point.failed(error)


@contextmanager
def _session_at(saved: Saved[R], stopper: Stopper) -> Iterator[Session]:
    with (
        collect_warnings() as warnings,
        closing(Session(stopper, None, None, warnings, saved.log, saved.seconds)) as run,
    ):
        yield run


def _find_orbitals(point: ScanPoint, job: Job[R], stopper: Stopper) -> ScanPoint:
    with _session_at(Saved(), stopper) as session:
        system = cast(ActiveSpace, prepare(job, Saved(), session)[1].system)
        checkpoint = session.stamp(orbital_checkpoint(system.whole, system.orbitals))
    if stopper.reason():
        return point
    return replace(point, orbitals=system.orbitals, checkpoint=checkpoint, warnings=checkpoint.warnings)


def _solve(
    point: ScanPoint, job: Job[R], record: Callable[[ScanPoint, R], ScanPoint], path: PathLike, stopper: Stopper
) -> ScanPoint:
    saved: Saved[R] = Saved(path, orbitals=point.orbitals, log=Log(dict.fromkeys(point.warnings, "space")))
    if point.checkpoint is not None:
        saved = Saved.from_checkpoint(path, cast(R, point.checkpoint))
    with _session_at(saved, stopper) as session:
        result = run_stages(job, saved, session)
        return record(point, result if result is saved.result else session.stamp(result))
