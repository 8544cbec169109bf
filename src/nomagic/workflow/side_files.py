"""The picture and the table that a run may write beside its result."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations
from typing import Any

from nomagic.errors import InputError, Interrupted, SaveError
from nomagic.io.atomic import PathLike, claimed, write_atomically


@contextmanager
def side_files(
    plot: PathLike | None, dpi: int | None, csv: PathLike | None = None, *, out: PathLike | None, replace: bool
) -> Iterator[Callable[[Any], Any]]:
    """Refuse now what could not be written once the work is done. The block gets a function that writes the files of
    a result and returns it. A result that outlives an interruption gets them too.
    """
    paths = {name: path for name, path in (("plot", plot), ("csv", csv), ("out", out)) if path is not None}
    for first, second in combinations(paths, 2):
        if os.path.realpath(paths[first]) == os.path.realpath(paths[second]):
            raise InputError(f"--{first} and --{second} name the same file")
    if plot is not None:
        import nomagic.plotting as plotting  # Matplotlib is slow to import

        plotting.check_picture(plot, dpi, replace=True)
    elif dpi is not None:
        raise InputError("--dpi is the resolution of --plot: give that too")

    def write(result: Any) -> Any:
        try:
            if csv is not None:
                write_atomically(csv, result.to_csv().encode())
            if plot is not None:
                plotting.plot(result, plot, dpi=dpi, force=True)
        except OSError as error:
            raise SaveError(f"cannot write the picture or the table: {error.strerror}", result) from error
        return result

    with ExitStack() as held:
        for path in (plot, csv):
            held.enter_context(claimed(path, replace=replace))
        try:
            yield write
        except Interrupted as early:
            write(early.result)
            raise
