"""Several processes through MPI. Rank 0 runs the program; the others only serve its requests.

So clocks, signals, random numbers and files belong to one process, and ranks cannot drift apart. mpi4py is imported
only under a launcher that started more than one rank.
"""

import os
import signal
import stat
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, TypeVar

from nomagic.errors import InputError
from nomagic.runtime.memory import spare_bytes, sparing
from nomagic.runtime.threads import thread_count, using_threads

T = TypeVar("T")

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "PALS_LOCAL_SIZE")
# One of these tells an MPI library how to reach its launcher.
_CONTACT_VARIABLES = (
    "PMI_FD",
    "PMI_PORT",
    "PMIX_RANK",
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PMI_SHARED_SECRET",
    "PALS_APID",
)

_world: Any = None  # the communicator, on rank 0 while the others serve
held: dict[int, Any] = {}  # this rank's share of whatever a live `Handle` names
_keys = count()
_released: list[int] = []


def switched_off() -> bool:
    """Whether the user has said that this copy runs on its own, whatever started it."""
    return os.environ.get("NOMAGIC_MPI", "").lower() in ("0", "no", "off", "false")


def launched_ranks() -> tuple[int, str]:
    """How many copies a launcher says that it started, and the variable that says so."""
    if switched_off():
        return 1, ""
    counts = ((int(os.environ[name]), name) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdecimal())
    return max(counts, default=(1, ""))


def _joined_world(count: int, variable: str) -> Any:
    def refuse(cause: str, cure: str) -> InputError:
        return InputError(
            f"{variable} says that {count} copies were started, but {cause}: {cure}. If this copy is meant to run on "
            "its own, set NOMAGIC_MPI=0"
        )

    if not any(name in os.environ for name in _CONTACT_VARIABLES) or not _is_open(os.environ.get("PMI_FD", "0")):
        raise refuse("not with MPI, so each would do the whole job", "use mpiexec, or srun --mpi=pmi2")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise refuse("mpi4py cannot be loaded", "install nomagic's `mpi` extra") from error
    if MPI.COMM_WORLD.size == 1:
        raise refuse("they cannot see each other", "give mpi4py the MPI library that the launcher uses")
    return MPI


def _is_open(descriptor: str) -> bool:
    """A program that a rank starts inherits its variables, but not its line to the launcher."""
    try:
        return descriptor == "0" or stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except (OSError, ValueError):
        return False


def rank_count() -> int:
    """The ranks that are sharing the work: 1 outside `mpi_ranks`."""
    return 1 if _world is None else _world.size


@contextmanager
def mpi_ranks() -> Iterator[None]:
    """Share the work of the block among the ranks that `mpiexec` started. Without it, this does nothing.

    Only rank 0 runs the block and what follows. The others serve it, and exit when it ends.
    """
    global _world
    count, variable = launched_ranks()
    if _world is not None or count <= 1:
        yield
        return
    mpi = _joined_world(count, variable)
    from mpi4py.util import pkl5

    world = pkl5.Intracomm(mpi.COMM_WORLD)
    neighbours = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED).size
    unbound = "OMP_NUM_THREADS" not in os.environ and thread_count() * neighbours > (os.cpu_count() or 1)
    with using_threads(max(1, thread_count() // neighbours) if unbound else None):
        if world.rank:
            _serve(world)
            sys.exit(0)
        _world = world
        try:
            yield
        finally:
            _world = None
            world.bcast(None)


def _serve(world: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # rank 0 saves first, then dismisses the others
    while (request := world.bcast(None)) is not None:
        _answer(world, *request)


def _answer(
    world: Any, function: Callable[..., Any], arguments: tuple[Any, ...], add: bool, released: list[int], spare: float
) -> Any:
    try:
        for key in released:
            held.pop(key, None)
        with sparing(spare):
            own = function(world.rank, world.size, *arguments)
        return world.reduce(own) if add else world.gather(own)
    except BaseException:
        # The others wait in a collective that will never complete.
        print(
            f"nomagic: rank {world.rank} failed, ending all ranks\n{traceback.format_exc()}",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.1)  # for the launcher to forward the message
        world.Abort(1)


def on_all(function: Callable[..., Any], *arguments: Any, add: bool = False) -> Any:
    """The list of `function(rank, ranks, *arguments)` from every rank, or with `add` their sum, formed in a tree."""
    request = (function, arguments, add, [_released.pop() for _ in range(len(_released))], spare_bytes())
    _world.bcast(request)
    return _answer(_world, *request)


def communicator() -> Any:
    """That of all ranks, for a function that `on_all` runs."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


class Handle:
    """Names something that each rank holds a share of. They drop it after rank 0 has."""

    def __init__(self) -> None:
        self.key = next(_keys)

    def __del__(self) -> None:
        _released.append(self.key)


def map_over_ranks(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> Iterator[T]:
    """Whole tasks, one for each rank at a time."""
    for start in range(0, len(tasks), rank_count()):
        wave = tasks[start : start + rank_count()]
        yield from on_all(_run_own_task, function, wave)[: len(wave)]


def _run_own_task(rank: int, _: int, function: Callable[..., Any], wave: Sequence[tuple[Any, ...]]) -> Any:
    global _world
    world, _world = _world, None  # within its task, rank 0 is on its own
    try:
        return function(*wave[rank]) if rank < len(wave) else None
    finally:
        _world = world
