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
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

from nomagic.errors import InputError
from nomagic.runtime.memory import spare_bytes, using_spare_memory
from nomagic.runtime.threads import thread_count, using_threads

if TYPE_CHECKING:
    from mpi4py.futures import MPICommExecutor
    from mpi4py.MPI import Intracomm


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

_TAKE_TASKS = "take tasks"
#: The communicator, on rank 0 while the others serve.
_world: ContextVar["Intracomm | None"] = ContextVar("world", default=None)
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


def _joined_world(count: int, variable: str) -> ModuleType:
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
    return 1 if _world.get() is None else _communicator().size


def _communicator() -> "Intracomm":
    world = _world.get()
    assert world is not None
    return world


@contextmanager
def mpi_ranks() -> Iterator[None]:
    """Share the work of the block among the ranks that `mpiexec` started. Without it, this does nothing.

    Only rank 0 runs the block and what follows. The others serve it, and exit when it ends.
    """
    count, variable = launched_ranks()
    if rank_count() > 1 or count <= 1:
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
        token = _world.set(world)
        try:
            yield
        finally:
            _world.reset(token)
            world.bcast(None)


def _serve(world: "Intracomm") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # rank 0 saves first, then dismisses the others
    while (request := world.bcast(None)) is not None:
        if request == _TAKE_TASKS:
            _task_queue().__enter__()  # which returns when rank 0 has no more of them
        else:
            _answer(world, *request)


def _answer(
    world: "Intracomm", call: tuple[Callable[..., object], tuple], add: bool, released: list[int], spare: float
) -> object:
    function, arguments = call
    try:
        for key in released:
            held.pop(key, None)
        with using_spare_memory(spare):
            part = function(world.rank, world.size, *arguments)
        return world.reduce(part) if add else world.gather(part)
    except BaseException:
        # The others wait in a collective that will never complete.
        print(
            f"nomagic: rank {world.rank} failed, ending all ranks\n{traceback.format_exc()}",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.1)  # for the launcher to forward the message
        return world.Abort(1)


def on_all(function: Callable[..., object], *arguments: object, add: bool = False) -> Any:
    """The list of `function(rank, ranks, *arguments)` from every rank, or with `add` their sum, formed in a tree."""
    request = ((function, arguments), add, [_released.pop() for _ in range(len(_released))], spare_bytes())
    _communicator().bcast(request)
    return _answer(_communicator(), *request)


def communicator() -> "Intracomm":
    """That of all ranks, for a function that `on_all` runs."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


class Handle:
    """Names something that each rank holds a share of. They drop it after rank 0 has."""

    def __init__(self) -> None:
        self.key = next(_keys)

    def __del__(self) -> None:
        _released.append(self.key)


@contextmanager
def rank_pool() -> Iterator[Executor]:
    """The other ranks as a queue of whole tasks. Within the block each rank works alone, this one too."""
    world = _communicator()
    world.bcast(_TAKE_TASKS)
    token = _world.set(None)
    try:
        with _task_queue() as pool:
            yield cast(Executor, pool)
    finally:
        _world.reset(token)


def _task_queue() -> "MPICommExecutor":
    from mpi4py.futures import MPICommExecutor

    return MPICommExecutor(communicator(), root=0, use_pkl5=True, backoff=2e-3)
