"""Where the points of a scan run: on MPI ranks, in worker processes, or here."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import islice
from typing import Any

from loky import ProcessPoolExecutor

from nomagic.runtime.mpi import map_over_ranks, rank_count


class Workers:
    """Processes, since a small point spends much of its time in Python. loky needs no `__main__` guard."""

    def __init__(self, cores: int, most: int) -> None:
        self.count = rank_count() if rank_count() > 1 else min(cores, most)
        self._threads = cores if rank_count() > 1 else cores // self.count
        self._pool: Any = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def map(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], stop: Callable[[], object]
    ) -> Iterator[Any]:
        """`function(*task, threads)` for each task, drawn as needed and given as they finish, until `stop()`."""
        waiting = ((*task, self._threads) for task in tasks)
        if rank_count() > 1 or self.count == 1:
            while not stop() and (wave := list(islice(waiting, self.count))):
                yield from map_over_ranks(function, wave) if rank_count() > 1 else [function(*wave[0])]
            return
        pending: set[Any] = set()
        while not stop():
            for task in islice(waiting, 2 * self.count - len(pending)):
                self._pool = self._pool or ProcessPoolExecutor(
                    self.count, initializer=_follow_parent, initargs=(os.getpid(),)
                )
                pending.add(self._pool.submit(function, *task))
            if not pending:
                return
            finished, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)


def _follow_parent(parent: int) -> None:
    """Leave signals to the parent, which saves first; and do not outlive it if it is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
