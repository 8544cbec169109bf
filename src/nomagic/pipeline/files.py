"""Around the stages of any command: claiming its files, its limits and threads, and writing its result."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import combinations

from nomagic.errors import InputError, Interrupted, SaveError, collect_warnings
from nomagic.io.atomic import PathLike, claim_file, write_atomically
from nomagic.pipeline.resume import Saved, load_saved
from nomagic.pipeline.session import Checkpoint, R, Session, Stopper
from nomagic.results.storable import Storable, Tabular
from nomagic.runtime.threads import using_threads
from nomagic.solver.settings import require_integer, require_positive


@dataclass(frozen=True)
class SessionOptions:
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


def run_with_files(
    work: Callable[[Saved[R], Session], R], kind: type[R], options: SessionOptions, *, with_orbitals: bool = False
) -> R:
    """Do the `work`, and save its result of that `kind`. What could not be written is refused before it begins.

    A job `with_orbitals` can also resume from a checkpoint that holds only those.

    Raises:
        Interrupted: If a signal ended the work early, once its result has been saved.
    """
    stopper = Stopper(options.max_time)
    if options.plot is not None:
        from nomagic.report.plots.picture import check_picture  # Matplotlib is slow to import

        check_picture(options.plot, options.dpi, replace=True)
    with ExitStack() as held:
        warnings = held.enter_context(collect_warnings(show=True))
        for path in (options.plot, options.csv, options.out):
            held.enter_context(claim_file(path, replace=options.force or options.resume))
        held.enter_context(using_threads(options.threads))
        saved = load_saved(options.out if options.resume else None, kind, with_orbitals)
        checkpoint = None if options.out is None else Checkpoint(options.out)
        with closing(Session(stopper, options.progress, checkpoint, warnings, saved.log, saved.seconds)) as session:
            result = work(saved, session)
            if result is not saved.result:
                result = session.stamp(result)
            elif (log := replace(result.log, warnings=session.log().warnings)) != result.log:
                result = replace(result, log=log)
            if checkpoint and result is not saved.result:
                checkpoint.finish(result)
        _write_table_and_picture(result, options)
    if stopper.signal is not None:
        raise Interrupted(result, stopper.signal)
    return result


def _write_table_and_picture(result: Storable, options: SessionOptions) -> None:
    try:
        if options.csv is not None and isinstance(result, Tabular):
            write_atomically(options.csv, result.to_csv().encode())
        if options.plot is not None:
            from nomagic.report.plots.picture import plot

            plot(result, options.plot, dpi=options.dpi, force=True)
    except OSError as error:
        raise SaveError(f"cannot write the picture or the table: {error.strerror}", result) from error
