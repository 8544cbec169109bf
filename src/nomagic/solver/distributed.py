"""An ansatz whose bras, and so its frames and rows of pairs, are shared out among the MPI ranks.

Projectors are applied on each rank, so messages hold the components and never their images. Every rank has a copy, so
a task can take the ansatz to any group of them by its key alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from nomagic.aliases import Array
from nomagic.runtime.mpi import Handle, held, on_all, rank_count
from nomagic.solver.assembly import Assembly, one_species_elements
from nomagic.solver.capabilities import Damping
from nomagic.solver.core import Bras, Elements, MatrixElements


def distributed(ansatz: Assembly) -> Assembly:
    """The same ansatz, with a copy on each rank that takes a share of the bras."""
    if rank_count() == 1:
        return ansatz
    handle = Handle()
    on_all(_hold, handle.key, ansatz)
    return _Copies(handle.key, owner=handle).assembly()


@dataclass(frozen=True)
class _Copies:
    """One on each rank: what it holds under the `key`, or the twin of that which the attributes in `path` lead to."""

    key: int
    path: tuple[str, ...] = ()
    #: Keeps the copies alive. It stays behind when this goes to another rank.
    owner: Handle | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[object, ...]:
        return _Copies, (self.key, self.path)

    @property
    def inner(self) -> Assembly:
        return reduce(getattr, self.path, held[self.key])

    def assembly(self) -> Assembly:
        inner = self.inner

        def twin(name: str) -> Assembly | None:
            return getattr(inner, name) and replace(self, path=(*self.path, name)).assembly()

        return replace(
            inner,
            bras=partial(_DistributedBras, self),
            fast_diagonal=self.diagonal,
            species_elements=self.species_elements if inner.kets_per_component > 1 else one_species_elements,
            residual_overlaps=self.residual_overlaps if inner.residual_overlaps else None,
            spread=self.apply,
            recipe=self.assembly,
            is_distributed=True,
            single_precision=twin("single_precision"),
            unsteered=twin("unsteered"),
        )

    def apply(self, change: Callable[[Assembly], Assembly]) -> Assembly:
        if rank_count() == 1:
            return change(self.inner)
        handle = Handle()
        on_all(_hold_changed, handle.key, self, change)
        return _Copies(handle.key, owner=handle).assembly()

    def diagonal(self, components: Array) -> MatrixElements:
        if rank_count() == 1:
            return self.inner.diagonal_elements(components)
        handle = Handle()
        overlap, hamiltonian = _join(on_all(_diagonal, self, handle.key, components), 1)
        return MatrixElements(overlap, hamiltonian, lambda *pair: _join(on_all(_gradient, handle.key, *pair), 0))

    def species_elements(self, elements: Elements) -> Array:
        if not (isinstance(elements, MatrixElements) and isinstance(elements.source, Handle)):
            return self.inner.species_elements(elements)
        return _join(on_all(_species_elements, self, elements.source.key), 2)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """Ranks take the bras cyclically, since `wanted` is often a triangle."""
        parts = on_all(_residual_overlaps, self, bras, kets, origin, damping, wanted)
        order = np.concatenate([np.arange(rank, len(bras), len(parts)) for rank in range(len(parts))])
        return _join(parts, 1)[:, order.argsort()]


class _DistributedBras:
    """The components go out with the first kets, and again if another group of ranks is to use them."""

    def __init__(self, ansatz: _Copies, components: Array) -> None:
        self._ansatz, self._components = ansatz, components.copy()
        self._handle: Handle | None = None
        self._whole: Bras | None = None

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        if rank_count() == 1:
            if self._whole is None:
                self._whole = self._ansatz.inner.bras(self._components)
            return self._whole.elements(kets, gradient=gradient)
        handle, bras = Handle(), None
        if self._handle is None or not self._handle.is_of_this_group:
            self._handle, bras = Handle(), self._components
            kets = bras if np.array_equal(bras, kets) else kets  # one object is sent once
        keys = self._handle.key, handle.key
        hamiltonian, overlap = _join(on_all(_elements, self._ansatz, keys, bras, kets, gradient), 1)

        def pull_back(of_hamiltonian: Array, of_overlap: Array) -> Array:
            return on_all(_gradient, handle.key, of_hamiltonian, of_overlap, add=True)

        return MatrixElements(overlap, hamiltonian, pull_back, handle)


def _join(parts: list[Array | int | None], axis: int) -> Array:
    """A rank with no share gives no array."""
    return np.concatenate([part for part in parts if isinstance(part, np.ndarray)], axis=axis)


def _share(rank: int, ranks: int, rows: Array) -> Array:
    return rows[len(rows) * rank // ranks : len(rows) * (rank + 1) // ranks]


def _hold(_: int, __: int, key: int, ansatz: Assembly) -> None:
    held[key] = ansatz


def _hold_changed(_: int, __: int, key: int, ansatz: _Copies, change: Callable[[Assembly], Assembly]) -> None:
    held[key] = change(ansatz.inner)


def _elements(
    rank: int, ranks: int, ansatz: _Copies, keys: tuple[int, int], bras: Array | None, kets: Array, gradient: bool
) -> Array | None:
    bras_key, key = keys
    if bras is not None and len(rows := _share(rank, ranks, bras)):
        held[bras_key] = ansatz.inner.bras(rows)
    if bras_key not in held:
        return None
    elements = held[key] = held[bras_key].elements(kets, gradient=gradient)
    return np.array([elements.hamiltonian, elements.overlap])


def _diagonal(rank: int, ranks: int, ansatz: _Copies, key: int, components: Array) -> Array | None:
    if not len(rows := _share(rank, ranks, components)):
        return None
    elements = held[key] = ansatz.inner.diagonal_elements(rows)
    return np.array([elements.overlap, elements.hamiltonian])


def _species_elements(_: int, __: int, ansatz: _Copies, key: int) -> Array | None:
    return ansatz.inner.species_elements(held[key]) if key in held else None


def _gradient(rank: int, ranks: int, key: int, of_hamiltonian: Array, of_overlap: Array) -> Array | int:
    if key not in held:  # this rank has no bras
        return 0
    return held[key].gradient(_share(rank, ranks, of_hamiltonian), _share(rank, ranks, of_overlap))


def _residual_overlaps(
    rank: int,
    ranks: int,
    ansatz: _Copies,
    bras: Array,
    kets: Array,
    origin: float,
    damping: Damping | None,
    wanted: Array,
) -> Array | None:
    if rank >= len(bras):
        return None
    overlaps = ansatz.inner.residual_overlaps
    assert overlaps is not None
    return overlaps(bras[rank::ranks].copy(), kets, origin, damping, wanted[rank::ranks])
