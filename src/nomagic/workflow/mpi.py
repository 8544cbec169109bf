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
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeVar

import numpy as np

from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.runtime.memory import spare_bytes, sparing
from nomagic.runtime.threads import thread_count, using_threads
from nomagic.solver.protocol import Ansatz, AnsatzWrapper, Bras, Damping, Elements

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
_held: dict[int, Any] = {}  # this rank's share of the live ansatz, bras and elements
_keys = count()
_released: list[int] = []


def launched_ranks() -> tuple[int, str]:
    """How many copies a launcher says that it started, and the variable that says so."""
    if os.environ.get("NOMAGIC_MPI", "").lower() in ("0", "no", "off", "false"):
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
    world: Any, function: Callable[..., Any], arguments: tuple[Any, ...], released: list[int], spare: float
) -> Any:
    try:
        for key in released:
            _held.pop(key, None)
        with sparing(spare):
            return world.gather(function(world.rank, world.size, *arguments))
    except BaseException:
        # The others wait in a collective that will never complete.
        print(
            f"nomagic: rank {world.rank} failed, ending all ranks\n{traceback.format_exc()}",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.1)  # for the launcher to forward the message
        world.Abort(1)


def _on_all(function: Callable[..., T], *arguments: Any) -> list[T]:
    """`function(rank, ranks, *arguments)` from every rank."""
    request = (function, arguments, [_released.pop() for _ in range(len(_released))], spare_bytes())
    _world.bcast(request)
    return _answer(_world, *request)


def map_over_ranks(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> Iterator[T]:
    """Whole tasks, one for each rank at a time."""
    for start in range(0, len(tasks), rank_count()):
        wave = tasks[start : start + rank_count()]
        yield from _on_all(_run_own_task, function, wave)[: len(wave)]


def _run_own_task(rank: int, _: int, function: Callable[..., Any], wave: Sequence[tuple[Any, ...]]) -> Any:
    global _world
    world, _world = _world, None  # within its task, rank 0 is on its own
    try:
        return function(*wave[rank]) if rank < len(wave) else None
    finally:
        _world = world


def distributed(ansatz: Ansatz) -> Ansatz:
    """The same ansatz with its bras, and so its frames and rows of pairs, shared out among the ranks."""
    return ansatz if _world is None else _Distributed(ansatz)


class _Handle:
    """Names something that each rank holds a share of. They drop it after rank 0 has."""

    def __init__(self) -> None:
        self.key = next(_keys)

    def __del__(self) -> None:
        _released.append(self.key)


class _Distributed(AnsatzWrapper):
    def __init__(self, inner: Ansatz) -> None:
        super().__init__(inner)
        self.unsteered, self.handle = inner.unsteered, _Handle()
        _on_all(_hold, self.handle.key, inner)

    def bras(self, components: Array) -> Bras:
        return _DistributedBras(self, components.copy(), _Handle())

    def species_elements(self, elements: Elements) -> Array:
        assert isinstance(elements, _DistributedElements)
        return elements.by_species

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """Ranks take the bras in turn, since `wanted` is often a triangle."""
        parts = _on_all(_residual_overlaps, self.handle.key, bras, kets, origin, damping, wanted)[: len(bras)]
        order = np.concatenate([np.arange(rank, len(bras), rank_count()) for rank in range(len(parts))])
        return np.concatenate(parts, axis=1)[:, order.argsort()]


@dataclass(frozen=True)
class _DistributedElements:
    overlap: Array
    hamiltonian: Array
    by_species: Array
    handle: _Handle

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        return np.sum(
            [part for part in _on_all(_gradient, self.handle.key, of_hamiltonian, of_overlap) if part is not None],
            axis=0,
        )


@dataclass(frozen=True)
class _DistributedBras:
    ansatz: _Distributed
    components: Array
    handle: _Handle

    def elements(self, kets: Array, *, gradient: bool = False) -> _DistributedElements:
        handle = _Handle()
        keys = self.ansatz.handle.key, self.handle.key, handle.key
        parts = _on_all(_elements, keys, self.components, kets, gradient)
        by_species = np.concatenate([part for part in parts if part is not None], axis=2)
        return _DistributedElements(by_species[1, 0], by_species[0, 0], by_species, handle)


def _share(rank: int, ranks: int, rows: Array) -> Array:
    return rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]


def _hold(_: int, __: int, key: int, ansatz: Ansatz) -> None:
    _held[key] = ansatz


def _elements(
    rank: int, ranks: int, keys: tuple[int, int, int], bras: Array, kets: Array, gradient: bool
) -> Array | None:
    ansatz_key, bras_key, key = keys
    if not len(own := _share(rank, ranks, bras)):
        return None
    if bras_key not in _held:
        _held[bras_key] = _held[ansatz_key].bras(own)
    elements = _held[key] = _held[bras_key].elements(kets, gradient=gradient)
    return _held[ansatz_key].species_elements(elements)


def _gradient(rank: int, ranks: int, key: int, of_hamiltonian: Array, of_overlap: Array) -> Array | None:
    return (
        _held[key].gradient(_share(rank, ranks, of_hamiltonian), _share(rank, ranks, of_overlap))
        if key in _held
        else None
    )


def _residual_overlaps(
    rank: int, ranks: int, key: int, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
) -> Array:
    if rank >= len(bras):
        return np.empty(0)
    return _held[key].residual_overlaps(bras[rank::ranks].copy(), kets, origin, damping, wanted[rank::ranks])
