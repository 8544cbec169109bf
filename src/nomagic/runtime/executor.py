"""Independent tasks, side by side on threads, processes or MPI ranks. A free worker takes the next task.

A task must depend only on its arguments, and any seed among them only on `task_seed`. The number of workers and the
order in which they finish then cannot change a result.
"""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from typing import Self, TypeVar

import numpy as np

from nomagic.errors import collect_warnings, warn
from nomagic.runtime.memory import spare_bytes, using_spare_memory
from nomagic.runtime.mpi import rank_count, rank_pool
from nomagic.runtime.threads import thread_count, using_threads

T = TypeVar("T")
_POLL = 0.2  # seconds between two looks at whether to stop
_cancelled = threading.Event()  # in a worker process, the one that it shares with its parent


def task_seed(seed: int, *identity: int) -> int:
    """The seed of one task of a job, such as one pass at one point of a scan."""
    return int(np.random.SeedSequence([seed, *identity]).generate_state(1)[0])


def is_cancelled() -> bool:
    """Within a worker process: whether its parent has been told to stop."""
    return _cancelled.is_set()


class Executor:
    """Inside `mpi_ranks`, each rank is a worker. Otherwise the cores are shared among at `most` so many workers.

    Those are threads, which suit work that is mostly in the kernels, or `processes`, for work that is mostly in
    Python. For processes and ranks, tasks and their results must be picklable.
    """

    def __init__(self, most: int, *, processes: bool = False) -> None:
        self.uses_ranks = rank_count() > 1
        self.count = rank_count() if self.uses_ranks else max(min(thread_count(), most), 1)
        #: How many share this process's cores and memory.
        self.sharing = 1 if self.uses_ranks else self.count
        self._uses_processes = processes and not self.uses_ranks
        self._processes: futures.Executor | None = None
        self._cancel, self._cleanup = threading.Event(), ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def map(
        self, tasks: Iterable[Callable[[], T]], stop: Callable[[], object] = lambda: None, grace: float = 0.0
    ) -> Iterator[tuple[int, T]]:
        """Each task's index and result, as they finish. A task's warnings and any error are passed on.

        Once `stop()` is true, no further task begins. Threads and ranks finish theirs, and processes have `grace`
        seconds to do so.
        """
        queue = enumerate(tasks)
        if self.count == 1:
            while not stop() and (entry := next(queue, None)):
                yield entry[0], entry[1]()
            return
        run = partial(_run_task, thread_count() // self.sharing, spare_bytes() / self.sharing)
        running: dict[futures.Future[tuple[T, list[str]] | None], tuple[int, futures.Executor]] = {}
        deadline = math.inf
        with ExitStack() as held:
            free = self._slots(held)
            while True:
                while free and not stop() and (entry := next(queue, None)):
                    worker, task = free.pop(), partial(run, entry[1])
                    if isinstance(worker, futures.ThreadPoolExecutor):
                        task = partial(copy_context().run, task)
                    running[worker.submit(task)] = entry[0], worker
                if self._uses_processes and stop():
                    self._cancel.set()
                    deadline = min(deadline, time.perf_counter() + grace)
                if not running or time.perf_counter() >= deadline:
                    return
                for future in futures.wait(running, _POLL, futures.FIRST_COMPLETED).done:
                    index, worker = running.pop(future)
                    free.append(worker)
                    if outcome := future.result():
                        for message in outcome[1]:
                            warn(message)
                        yield index, outcome[0]

    def _slots(self, held: ExitStack) -> list[futures.Executor]:
        """A pool for each task that may be handed out at once. Two for a worker keep it busy between them."""
        if self._uses_processes:
            return [self._process_pool()] * 2 * self.count
        threads = futures.ThreadPoolExecutor(self.sharing, thread_name_prefix="nomagic-task")
        others = [held.enter_context(rank_pool())] * (self.count - 1) if self.uses_ranks else []
        held.callback(threads.shutdown, cancel_futures=True)
        return [threads] * (1 if self.uses_ranks else 2 * self.count) + others

    def _process_pool(self) -> futures.Executor:
        """Kept from one `map` to the next, since a process takes a second to start. loky needs no `__main__` guard."""
        if self._processes is None:
            from loky import ProcessPoolExecutor
            from loky.backend import get_context

            self._cancel = get_context().Event()
            pool = ProcessPoolExecutor(self.count, initializer=_follow_parent, initargs=(os.getpid(), self._cancel))
            self._cleanup.callback(pool.shutdown, kill_workers=True)
            self._processes = pool
        return self._processes


def _run_task(threads: int, spare: float, task: Callable[[], T]) -> tuple[T, list[str]] | None:
    with using_threads(threads), using_spare_memory(spare), collect_warnings() as messages:
        return None if is_cancelled() else (task(), messages)


def _follow_parent(parent: int, cancelled: threading.Event) -> None:
    """Leave signals to the parent, which saves first; and do not outlive it if it is killed."""
    global _cancelled
    _cancelled = cancelled
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
