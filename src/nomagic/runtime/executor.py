"""Independent tasks, side by side on threads, processes or MPI ranks. A free worker takes the next task.

A task must depend only on its arguments, and any seed among them only on `task_seed`. The number of workers and the
order in which they finish then cannot change a result.
"""

import gc
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import chain, islice
from typing import Self, TypeVar

import numpy as np

from nomagic.errors import collect_warnings, warn
from nomagic.runtime.memory import spare_bytes, using_spare_memory
from nomagic.runtime.mpi import RankPool, can_take_tasks, is_called_off, rank_count, rank_pool
from nomagic.runtime.threads import IdleCores, borrow_from, thread_count, using_threads

T = TypeVar("T")
_POLL = 0.2  # seconds between two looks at whether to stop
_cancelled = threading.Event()  # in a worker process, the one that it shares with its parent
#: In a task on a thread: those that are set if the loops that wait for it are left.
_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


def task_seed(seed: int, *identity: int) -> int:
    """The seed of one task of a job, such as one pass at one point of a scan."""
    return int(np.random.SeedSequence([seed, *identity]).generate_state(1)[0])


def is_cancelled() -> bool:
    """Within a task: whether the job that handed it out has been told to stop, or has failed."""
    return _cancelled.is_set() or any(event.is_set() for event in _abandoned.get()) or is_called_off()


class Executor:
    """Inside `mpi_ranks`, each rank is a worker, or with fewer tasks than ranks, each group of ranks.

    Otherwise the cores are shared among at `most` so many workers. Those are threads, which suit work that is mostly
    in the kernels, or `processes`, for work that is mostly in Python. For processes and ranks, tasks and their results
    must be picklable.
    """

    def __init__(self, most: int, *, processes: bool = False) -> None:
        self.uses_ranks = can_take_tasks()
        local = max(min(thread_count(), most), 1) if rank_count() == 1 else 1
        self.count = rank_count() if self.uses_ranks else local
        #: How many share this process's cores and memory.
        self.sharing = 1 if self.uses_ranks else self.count
        self._uses_processes = processes and not self.uses_ranks
        self._processes: futures.Executor | None = None
        self._idle: IdleCores | None = None
        self._cancel, self._cleanup = threading.Event(), ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def map(
        self, tasks: Iterable[Callable[[], T]], stop: Callable[[], object] = lambda: None, grace: float = 0.0
    ) -> Iterator[tuple[int, T]]:
        """Each task's index and result, as they finish. A task's warnings and any error are passed on.

        Once `stop()` is true, no further task begins, and those on other ranks or processes see `is_cancelled`.
        Threads and ranks are waited for, and processes have `grace` seconds. A lone task gets all the cores.
        """
        waiting = enumerate(tasks)
        first = list(islice(waiting, self.count if self.count > 1 and not stop() else 0))
        queue, workers = chain(first, waiting), len(first)
        if not workers or (workers == 1 and not self._uses_processes):
            while not stop() and (entry := next(queue, None)):
                yield entry[0], entry[1]()
            return
        sharing = 1 if self.uses_ranks else workers
        threads = thread_count() // sharing
        run = partial(_run_task, threads, spare_bytes() / sharing)
        running: dict[futures.Future[tuple[T, list[str]] | None], tuple[int, futures.Executor]] = {}
        deadline, lent, abandoned = math.inf, 0, threading.Event()
        with ExitStack() as held:
            pool = held.enter_context(rank_pool(workers)) if self.uses_ranks else None
            free = self._slots(workers, pool, held)
            idle = (
                None
                if pool
                else self._idle
                if self._uses_processes
                else IdleCores(thread_count(), threading.Semaphore(0))
            )
            held.callback(lambda: idle and idle.borrow(lent))
            call_off = pool.call_off if pool else self._cancel.set
            held.callback(lambda: running and call_off())
            held.callback(abandoned.set)
            while True:
                while free and not stop() and (entry := next(queue, None)):
                    worker, task = free.pop(), partial(run, entry[1])
                    if isinstance(worker, futures.ThreadPoolExecutor):
                        task = partial(copy_context().run, _run_on_thread, pool, idle, abandoned, task)
                    running[worker.submit(task)] = entry[0], worker
                if idle and (unused := idle.total - threads * len(running)) > lent:
                    idle.lend(unused - lent)
                    lent = unused
                if stop():
                    call_off()
                    deadline = min(deadline, time.perf_counter() + grace) if self._uses_processes else deadline
                if not running or time.perf_counter() >= deadline:
                    return
                for future in futures.wait(running, _POLL, futures.FIRST_COMPLETED).done:
                    index, worker = running.pop(future)
                    free.append(worker)
                    if outcome := future.result():
                        for message in outcome[1]:
                            warn(message)
                        yield index, outcome[0]

    def _slots(self, workers: int, pool: RankPool | None, held: ExitStack) -> list[futures.Executor]:
        """A pool for each task that may be handed out at once. Two for a worker keep it busy between them."""
        if self._uses_processes:
            return [self._process_pool()] * 2 * workers
        threads = futures.ThreadPoolExecutor(1 if pool else workers, thread_name_prefix="nomagic-task")
        held.callback(threads.shutdown, cancel_futures=True)
        return [*[pool.queue if pool else threads] * (workers - 1 if pool else 2 * workers - 1), threads]

    def _process_pool(self) -> futures.Executor:
        """Kept from one `map` to the next, since a process takes a second to start. loky needs no `__main__` guard."""
        if self._processes is None:
            from loky import ProcessPoolExecutor
            from loky.backend import get_context

            self._cancel, self._idle = get_context().Event(), IdleCores(thread_count(), get_context().Semaphore(0))
            shared = os.getpid(), self._cancel, self._idle, gc.get_threshold()
            pool = ProcessPoolExecutor(self.count, initializer=_follow_parent, initargs=shared)
            self._cleanup.callback(pool.shutdown, kill_workers=True)
            self._processes = pool
        return self._processes


def _run_task(threads: int, spare: float, task: Callable[[], T]) -> tuple[T, list[str]] | None:
    with using_threads(threads), using_spare_memory(spare), collect_warnings() as messages:
        return None if is_cancelled() else (task(), messages)


def _run_on_thread(
    pool: RankPool | None, idle: IdleCores | None, abandoned: threading.Event, task: Callable[[], T]
) -> T:
    if pool:
        pool.lead()
    borrow_from(idle)
    _abandoned.set((*_abandoned.get(), abandoned))
    return task()


def _follow_parent(parent: int, cancelled: threading.Event, idle: IdleCores, sweeps: tuple[int, int, int]) -> None:
    """Leave signals to the parent, which saves first; and do not outlive it if it is killed."""
    global _cancelled
    _cancelled = cancelled
    borrow_from(idle)
    gc.set_threshold(*sweeps)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
