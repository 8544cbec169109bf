"""Several processes through MPI. Rank 0 runs the program; the others only serve its requests.

So clocks, signals, random numbers and files belong to one process, and ranks cannot drift apart. For independent tasks
the ranks split into groups. The first of each group then runs a task, and the others serve it in the same way.

mpi4py is imported only under a launcher that started more than one rank.
"""

import os
import pickle
import signal
import stat
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import count
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, cast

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

_CALL_OFF, _BEGUN = 1, 2  # tags
held: dict[int, Any] = {}  # this rank's share of whatever a live `Handle` names
_keys = count()


class _Group:
    """Ranks that share kernels."""

    def __init__(self, ranks: "Intracomm") -> None:
        from mpi4py.util import pkl5

        self.ranks = pkl5.Intracomm(ranks)
        #: What the ranks are to drop at the next request.
        self.released: list[int] = []
        self._splits: dict[int, tuple[_Group, Intracomm]] = {}

    def split(self, groups: int) -> tuple["_Group", "Intracomm"]:
        """This rank's group, and the communicator of those with its place in theirs. The larger groups come first."""
        if groups not in self._splits:
            least, larger = divmod(self.ranks.size, groups)
            places = [(group, place) for group in range(groups) for place in range(least + (group < larger))]
            group, place = places[self.ranks.rank]
            own, alike = (cast("Intracomm", self.ranks.Split(colour)) for colour in (group, place))
            self._splits[groups] = _Group(own), alike
        return self._splits[groups]

    def send(self, request: "_Call | int | None") -> None:
        """A call to answer, a number of groups to split into, or None to stop serving."""
        released = [self.released.pop() for _ in range(len(self.released))]
        self.ranks.bcast((request, released))
        _drop(released)


class _Call(NamedTuple):
    function: Callable[..., object]
    arguments: tuple[object, ...]
    add: bool
    spare: float


#: On the first rank of a group, while the others serve.
_led: ContextVar[_Group | None] = ContextVar("group", default=None)
#: On a rank that takes tasks: the communicators that they come through.
_queues: ContextVar[tuple["Intracomm", ...]] = ContextVar("queues", default=())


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
    """The ranks that are sharing the work: 1 outside `mpi_ranks`, and within a task those of its group."""
    return 1 if (group := _led.get()) is None else group.ranks.size


def _group() -> _Group:
    group = _led.get()
    assert group is not None
    return group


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
    world = _Group(mpi.COMM_WORLD)
    neighbours = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED).size
    unbound = "OMP_NUM_THREADS" not in os.environ and thread_count() * neighbours > (os.cpu_count() or 1)
    with using_threads(max(1, thread_count() // neighbours) if unbound else None):
        if world.ranks.rank:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)  # rank 0 saves first, then dismisses the others
            with _ending_all_on_failure():
                _serve(world)
            sys.exit(0)
        with _leading(world):
            yield


@contextmanager
def _leading(group: _Group) -> Iterator[None]:
    token = _led.set(group)
    try:
        yield
    finally:
        _led.reset(token)
        group.send(None)


def _serve(group: _Group) -> None:
    while True:
        request, released = group.ranks.bcast(None)
        _drop(released)
        if request is None:
            return
        if isinstance(request, _Call):
            _answer(group, request)
        else:
            _take_tasks(*group.split(request))


def _take_tasks(group: _Group, leaders: "Intracomm") -> None:
    """Until the rank that hands them out has no more."""
    if group.ranks.rank:
        return _serve(group)
    token = _queues.set((*_queues.get(), leaders))
    with _leading(group):
        _task_queue(leaders).__enter__()
    _queues.reset(token)
    leaders.Recv(bytearray(), 0, _CALL_OFF)  # there is always one, if only at the end


def _drop(keys: list[int]) -> None:
    for key in keys:
        held.pop(key, None)


def _answer(group: _Group, call: _Call) -> object:
    with _ending_all_on_failure(), using_spare_memory(call.spare):
        token = _led.set(None)  # a share is not shared again
        part = call.function(group.ranks.rank, group.ranks.size, *call.arguments)
        _led.reset(token)
        return group.ranks.reduce(part) if call.add else group.ranks.gather(part)


@contextmanager
def _ending_all_on_failure() -> Iterator[None]:
    """The others would wait in a collective that never completes."""
    try:
        yield
    except BaseException:
        message = f"nomagic: rank {communicator().rank} failed, ending all ranks\n{traceback.format_exc()}"
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to forward the message
        communicator().Abort(1)


def on_all(function: Callable[..., object], *arguments: object, add: bool = False) -> Any:
    """The list of `function(rank, ranks, *arguments)` from every rank, or with `add` their sum, formed in a tree."""
    if rank_count() == 1:
        return function(0, 1, *arguments) if add else [function(0, 1, *arguments)]
    call = _Call(function, arguments, add, spare_bytes())
    _group().send(call)
    return _answer(_group(), call)


def communicator() -> "Intracomm":
    """That of all the job's ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


class Handle:
    """Names something that each rank of the present group holds a share of. They drop it after their first has."""

    def __init__(self) -> None:
        self._group, self.key = _group(), next(_keys) * communicator().size + communicator().rank

    @property
    def is_of_this_group(self) -> bool:
        return self._group is _led.get()

    def __del__(self) -> None:
        self._group.released.append(self.key)


def can_take_tasks() -> bool:
    """Whether there are ranks to hand tasks to. The queue and a task send messages from two threads at once."""
    if rank_count() == 1:
        return False
    from mpi4py import MPI

    return bool(MPI.Query_thread() == MPI.THREAD_MULTIPLE)


def is_called_off() -> bool:
    """Within a task on another rank: whether it has been told to stop."""
    return any(leaders.Iprobe(0, _CALL_OFF) for leaders in _queues.get())


class _Packed(NamedTuple):
    """A value that travels as one message. As several, each would wait for its sender to look at the queue again."""

    value: Any

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (pickle.dumps(self.value, pickle.HIGHEST_PROTOCOL),)


def _run_packed(task: Callable[[], object]) -> _Packed:
    _queues.get()[-1].Send(b"", 0, _BEGUN)
    return _Packed(task())


class _PackingQueue(Executor):
    def __init__(self, queue: Executor, leaders: "Intracomm") -> None:
        self._queue, self._leaders = queue, leaders

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> "Future[Any]":
        """Returns once the task has arrived, since a long message moves only while its sender is within MPI."""
        future = self._queue.submit(cast(Any, _run_packed), _Packed(partial(task, *arguments, **keywords)))
        while not self._leaders.Iprobe(tag=_BEGUN):
            if future.done() and future.exception():
                return future
        self._leaders.Recv(bytearray(), tag=_BEGUN)
        return future


class RankPool(NamedTuple):
    #: Runs a task on any group but this rank's.
    queue: Executor
    #: Tells the tasks there to stop.
    call_off: Callable[[], None]
    #: Gives this rank's group to the thread that calls it.
    lead: Callable[[], object]


@contextmanager
def rank_pool(groups: int) -> Iterator[RankPool]:
    """Split the ranks into so many groups. Within the block this thread works alone."""
    from mpi4py import MPI

    _group().send(groups)
    group, leaders = _group().split(groups)
    untold = list(range(1, groups))
    messages: list[MPI.Request] = []

    def call_off() -> None:
        messages.extend(leaders.Isend(b"", untold.pop(), _CALL_OFF) for _ in range(len(untold)))

    with _leading(group), _task_queue(leaders) as queue:
        _led.set(None)
        try:
            yield RankPool(_PackingQueue(cast(Executor, queue), leaders), call_off, partial(_led.set, group))
        finally:
            call_off()
    MPI.Request.Waitall(messages)


def _task_queue(leaders: "Intracomm") -> "MPICommExecutor":
    from mpi4py.futures import MPICommExecutor

    return MPICommExecutor(leaders, root=0, use_pkl5=True, backoff=2e-3)
