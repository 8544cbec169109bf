"""An ansatz whose bras, and so its frames and rows of pairs, are shared out among the MPI ranks.

Projectors are applied on each rank, so messages hold the components and never their images.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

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
    copies = _Copies(ansatz)
    on_all(_hold, copies.handle.key, ansatz)
    return copies.assembly()


class _Copies:
    """Of `inner`, one on each rank."""

    def __init__(self, inner: Assembly) -> None:
        self.inner, self.handle = inner, Handle()

    def assembly(self) -> Assembly:
        inner = self.inner
        return replace(
            inner,
            bras=self.bras,
            fast_diagonal=self.diagonal,
            species_elements=self.species_elements if inner.kets_per_component > 1 else one_species_elements,
            residual_overlaps=self.residual_overlaps if inner.residual_overlaps else None,
            spread=self.apply,
            processes=rank_count(),
            single_precision=inner.single_precision and self.apply(attrgetter("single_precision")),
        )

    def apply(self, change: Callable[[Assembly], Assembly]) -> Assembly:
        copies = _Copies(change(self.inner))
        on_all(_hold_changed, copies.handle.key, self.handle.key, change)
        return copies.assembly()

    def bras(self, components: Array) -> Bras:
        return _DistributedBras(self, components.copy())

    def diagonal(self, components: Array) -> MatrixElements:
        handle = Handle()
        overlap, hamiltonian = _join(on_all(_diagonal, self.handle.key, handle.key, components), 1)
        return MatrixElements(overlap, hamiltonian, lambda *pair: _join(on_all(_gradient, handle.key, *pair), 0))

    def species_elements(self, elements: Elements) -> Array:
        assert isinstance(elements, MatrixElements) and elements.source
        return _join(on_all(_species_elements, self.handle.key, elements.source.key), 2)

    def residual_overlaps(
        self, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
    ) -> Array:
        """Ranks take the bras cyclically, since `wanted` is often a triangle."""
        parts = on_all(_residual_overlaps, self.handle.key, bras, kets, origin, damping, wanted)
        order = np.concatenate([np.arange(rank, len(bras), len(parts)) for rank in range(len(parts))])
        return _join(parts, 1)[:, order.argsort()]


class _DistributedBras:
    """The components go out once, with the first kets."""

    def __init__(self, ansatz: _Copies, components: Array) -> None:
        self._ansatz, self._handle = ansatz, Handle()
        self._unsent: Array | None = components

    def elements(self, kets: Array, *, gradient: bool = False) -> Elements:
        handle, bras, self._unsent = Handle(), self._unsent, None
        if bras is not None and np.array_equal(bras, kets):
            kets = bras  # one object is sent once
        keys = self._ansatz.handle.key, self._handle.key, handle.key
        hamiltonian, overlap = _join(on_all(_elements, keys, bras, kets, gradient), 1)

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


def _hold_changed(_: int, __: int, key: int, inner_key: int, change: Callable[[Assembly], Assembly]) -> None:
    held[key] = change(held[inner_key])


def _elements(
    rank: int, ranks: int, keys: tuple[int, int, int], bras: Array | None, kets: Array, gradient: bool
) -> Array | None:
    ansatz_key, bras_key, key = keys
    if bras is not None and len(rows := _share(rank, ranks, bras)):
        held[bras_key] = held[ansatz_key].bras(rows)
    if bras_key not in held:
        return None
    elements = held[key] = held[bras_key].elements(kets, gradient=gradient)
    return np.array([elements.hamiltonian, elements.overlap])


def _diagonal(rank: int, ranks: int, ansatz_key: int, key: int, components: Array) -> Array | None:
    if not len(rows := _share(rank, ranks, components)):
        return None
    elements = held[key] = held[ansatz_key].diagonal_elements(rows)
    return np.array([elements.overlap, elements.hamiltonian])


def _species_elements(_: int, __: int, ansatz_key: int, key: int) -> Array | None:
    return held[ansatz_key].species_elements(held[key]) if key in held else None


def _gradient(rank: int, ranks: int, key: int, of_hamiltonian: Array, of_overlap: Array) -> Array | int:
    if key not in held:  # this rank has no bras
        return 0
    return held[key].gradient(_share(rank, ranks, of_hamiltonian), _share(rank, ranks, of_overlap))


def _residual_overlaps(
    rank: int, ranks: int, key: int, bras: Array, kets: Array, origin: float, damping: Damping | None, wanted: Array
) -> Array | None:
    if rank >= len(bras):
        return None
    return held[key].residual_overlaps(bras[rank::ranks].copy(), kets, origin, damping, wanted[rank::ranks])
