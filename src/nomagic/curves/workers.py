"""Where the points of a scan run: on MPI ranks, in worker processes, or here."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any

from loky import ProcessPoolExecutor

from nomagic.workflow.mpi import map_over_ranks, rank_count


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
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], stop: Callable[[], object]
    ) -> Iterator[Any]:
        """`function(*task, threads)` for each task, as they finish, until `stop()` is true."""
        tasks = [(*task, self._threads) for task in tasks]
        if rank_count() > 1 or self.count == 1:
            for start in range(0, len(tasks), self.count):
                if not stop():
                    wave = tasks[start : start + self.count]
                    yield from map_over_ranks(function, wave) if rank_count() > 1 else [function(*wave[0])]
            return
        if self._pool is None and tasks:
            self._pool = ProcessPoolExecutor(self.count, initializer=_follow_parent, initargs=(os.getpid(),))
        pending = set() if stop() else {self._pool.submit(function, *task) for task in tasks}
        while pending and not stop():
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
