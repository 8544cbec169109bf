"""One pool of threads for all kernels. They release the GIL, and BLAS is held to one thread beside them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import pairwise

from threadpoolctl import ThreadpoolController

# Waking a thread costs about as much as this many floating-point operations.
_WORK_WORTH_A_THREAD = 2e6

_chosen: ContextVar[int | None] = ContextVar("threads", default=None)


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


def share_out(task: Callable[[int, int], None], size: int, work: float) -> None:
    """Run `task(start, stop)` over consecutive parts of `range(size)`; `work` is the whole job's rough flop count.

    Within a job that has been shared out, nothing is shared out again.
    """
    parts = max(1, min(thread_count(), size, int(work / _WORK_WORTH_A_THREAD)))
    if parts == 1:
        task(0, size)
        return

    def alone(start: int, stop: int) -> None:
        _chosen.set(1)
        task(start, stop)

    first, *others = pairwise(size * part // parts for part in range(parts + 1))
    futures = [_pool(thread_count() - 1).submit(copy_context().run, partial(alone, *bounds)) for bounds in others]
    try:
        copy_context().run(alone, *first)
    finally:
        wait(futures)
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
