"""Independent tasks that share one Hamiltonian: each on an MPI rank, or on a share of the threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from typing import Any, TypeVar

from nomagic.runtime.memory import spare_bytes, sparing
from nomagic.runtime.mpi import map_over_ranks, rank_count
from nomagic.runtime.threads import thread_count, using_threads

T = TypeVar("T")


def side_by_side(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], most: int) -> Iterator[tuple[int, T]]:
    """Each task's index with `function(*task)`, as they finish. At most `most` run in this process at a time.

    Threads suit work that is mostly in the kernels, which release the GIL. For ranks, the tasks must be picklable.
    """
    count = min(thread_count(), most, len(tasks))
    if rank_count() > 1 or count == 1:
        yield from enumerate(map_over_ranks(function, tasks) if rank_count() > 1 else (function(*t) for t in tasks))
        return
    threads, spare = thread_count() // count, spare_bytes() / count

    def alone(*task: Any) -> T:
        with using_threads(threads), sparing(spare):
            return function(*task)

    with ThreadPoolExecutor(count, thread_name_prefix="nomagic-state") as pool:
        futures = {pool.submit(copy_context().run, alone, *task): index for index, task in enumerate(tasks)}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            pool.shutdown(cancel_futures=True)
