"""The shell of a run: its files, resuming, limits, threads and progress. A command adds only its own physics."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from nomagic.ansatz.system import System
from nomagic.errors import InputError, Interrupted, SaveError
from nomagic.io.atomic import PathLike, claimed, write_atomically
from nomagic.io.hdf5 import reading
from nomagic.pipeline.session import R, Session, Stopper
from nomagic.pipeline.solve.ground_state import Calculation, loaded_start
from nomagic.results.orbitals import SavedOrbitals
from nomagic.results.state import Result
from nomagic.runtime.threads import using_threads
from nomagic.solver.footprint import planning
from nomagic.solver.settings import Settings, require_integer, require_positive

#: Makes a system, and may add to the settings. It is given the reference energy of the work that is being resumed.
Builder = Callable[[Settings, float | None], tuple[System, Settings]]


@dataclass(frozen=True)
class Shell:
    """`nomagic.solve` describes each field, and `nomagic.scan` the `csv`."""

    out: PathLike | None = None
    resume: bool = False
    force: bool = False
    plot: PathLike | None = None
    dpi: int | None = None
    csv: PathLike | None = None
    threads: int | None = None
    progress: Callable[..., None] | None = None
    max_time: float | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        for name, limit in (("max_time", self.max_time), ("max_memory", self.max_memory)):
            if limit is not None:
                require_positive(name, limit)
        if self.threads is not None:
            require_integer("the number of threads", self.threads, 1)
        paths = {name: path for name in ("plot", "csv", "out") if (path := getattr(self, name)) is not None}
        for first, second in combinations(paths, 2):
            if os.path.realpath(paths[first]) == os.path.realpath(paths[second]):
                raise InputError(f"--{first} and --{second} name the same file")
        if self.dpi is not None and self.plot is None:
            raise InputError("--dpi is the resolution of --plot: give that too")
        if self.resume and self.out is None:
            raise InputError("resuming needs the file of the earlier run: give --out (out in Python)")

    @contextmanager
    def opened(self, kind: type[R], with_orbitals: bool = False) -> Iterator[Session[R]]:
        """Claim the files, so that what could not be written is refused before the work.

        The session's result gets its picture and table when the block ends, also after an interruption. A job
        `with_orbitals` of its own can also resume from those alone.
        """
        stopper = Stopper(self.max_time)
        if self.plot is not None:
            from nomagic.report.plots.picture import check_picture  # Matplotlib is slow to import

            check_picture(self.plot, self.dpi, replace=True)
        with ExitStack() as held:
            for path in (self.plot, self.csv, self.out):
                held.enter_context(claimed(path, replace=self.force or self.resume))
            held.enter_context(using_threads(self.threads))
            saved = self._saved(kind, with_orbitals)
            orbitals, saved = (saved, None) if isinstance(saved, SavedOrbitals) else (None, saved)
            session = Session(stopper, self.progress, self.out, saved)
            session.saved_orbitals = orbitals
            try:
                yield session
            except Interrupted as early:
                self._write_side_files(early.result)
                raise
            self._write_side_files(session.result)

    def _saved(self, kind: type[R], with_orbitals: bool) -> Any:
        """With no file yet, a resume starts afresh."""
        if self.out is None or not self.resume or not os.path.exists(self.out):
            return None
        with reading(self.out) as root:
            if (content := root.attributes["content"]) == SavedOrbitals.content:
                if not with_orbitals:
                    raise InputError(f"cannot resume {self.out}: it holds the orbitals of a job with --active")
                return SavedOrbitals.from_group(root)
            if content != kind.content:
                raise InputError(f"cannot resume {self.out}: it holds a {content}, not a {kind.content}")
            return kind.from_group(root)

    def _write_side_files(self, result: Any) -> None:
        try:
            if self.csv is not None:
                write_atomically(self.csv, result.to_csv().encode())
            if self.plot is not None:
                from nomagic.report.plots.picture import plot

                plot(result, self.plot, dpi=self.dpi, force=True)
        except OSError as error:
            raise SaveError(f"cannot write the picture or the table: {error.strerror}", result) from error


def calculate(system: System | Builder, settings: Settings, shell: Shell, start: Any = None) -> Result:
    """`nomagic.solve` for a system, or for a function that builds one once the files have been checked."""
    with shell.opened(Result) as session:
        start = loaded_start(start)
        if not isinstance(system, System):
            with planning(settings):
                system, settings = system(settings, session.saved.reference_energy if session.saved else None)
        return Calculation(system, settings, session).run(start)
