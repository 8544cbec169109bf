"""Several processes through MPI. Rank 0 runs the program; the others only serve its requests.

So clocks, signals, random numbers and files belong to one process, and ranks cannot drift apart. mpi4py is imported
only under a launcher that started more than one rank.
"""

import os
import signal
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

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")

_world: Any = None  # the communicator, on rank 0 while the others serve
_held: dict[int, Any] = {}  # this rank's share of the live ansatz, bras and elements
_keys = count()
_released: list[int] = []


def launched_ranks() -> int:
    names = (*_SIZE_VARIABLES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else _SIZE_VARIABLES
    return max((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default=1)


def rank_count() -> int:
    """The ranks that are sharing the work: 1 outside `mpi_ranks`."""
    return 1 if _world is None else _world.size


@contextmanager
def mpi_ranks() -> Iterator[None]:
    """Share the work of the block among the ranks that `mpiexec` started. Without it, this does nothing.

    Only rank 0 runs the block and what follows. The others serve it, and exit when it ends.
    """
    global _world
    if _world is not None or launched_ranks() == 1:
        yield
        return
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise InputError("started under MPI, but mpi4py cannot be loaded: install nomagic's `mpi` extra") from error
    world = pkl5.Intracomm(MPI.COMM_WORLD)
    if world.size == 1:
        raise InputError("mpi4py uses another MPI library than the launcher does, so the ranks cannot see each other")
    neighbours = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size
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
