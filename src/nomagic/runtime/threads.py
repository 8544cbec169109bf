"""One pool of threads for all kernels. They release the GIL, and BLAS is held to one thread beside them."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

# Waking a thread costs about as much as this many floating-point operations.
_WORK_WORTH_A_THREAD = 2e6
_WORK_WORTH_BORROWING = 2e8  # the further parts cost time even if no core is idle


class IdleCores(NamedTuple):
    """Those of a job's `total` that have no task. The kernels of the tasks that are still running borrow them."""

    total: int
    #: A semaphore of threads, or of processes.
    permits: threading.Semaphore

    def borrow(self, most: int) -> int:
        return sum(self.permits.acquire(False) for _ in range(most))

    def lend(self, count: int) -> None:
        for _ in range(count):
            self.permits.release()


_chosen: ContextVar[int | None] = ContextVar("threads", default=None)
_idle: ContextVar[IdleCores | None] = ContextVar("idle cores", default=None)


def thread_count() -> int:
    """The count given to `using_threads`, else OMP_NUM_THREADS, else the cores this process may use."""
    if chosen := _chosen.get():
        return chosen
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Give the cores to the kernels for the length of the block."""
    token = _chosen.set(count or thread_count())
    try:
        with _blas_libraries().limit(limits=1):
            yield
    finally:
        _chosen.reset(token)


def borrow_from(cores: IdleCores | None) -> None:
    """For the rest of a worker's context."""
    _idle.set(cores)


def share_out(task: Callable[[int, int], None], size: int, work: float) -> None:
    """Run `task(start, stop)` over consecutive parts of `range(size)`; `work` is the whole job's rough flop count.

    Within a job that has been shared out, nothing is shared out again. Where cores may be borrowed, a long job has
    twice as many parts as threads, whether any core is idle or not, so that the rounding does not depend on that.
    """
    threads, idle = thread_count(), _idle.get()
    parts = max(
        1, min(threads * (2 if idle and work > _WORK_WORTH_BORROWING else 1), size, int(work / _WORK_WORTH_A_THREAD))
    )
    if parts == 1:
        task(0, size)
        return
    waiting = iter(list(pairwise(size * part // parts for part in range(parts + 1))))

    def take_parts() -> None:
        _chosen.set(1)
        _idle.set(None)
        for start, stop in waiting:
            task(start, stop)

    borrowed = idle.borrow(parts - threads) if idle else 0
    pool = _pool((idle.total if idle else threads) - 1)
    futures = [pool.submit(copy_context().run, take_parts) for _ in range(min(threads, parts) + borrowed - 1)]
    try:
        copy_context().run(take_parts)
    finally:
        wait(futures)
        if idle:
            idle.lend(borrowed)
    for future in futures:
        future.result()


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="nomagic")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
