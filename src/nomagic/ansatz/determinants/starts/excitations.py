"""Singly and doubly excited determinants, as seeds for excited states."""

from collections.abc import Iterator

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant, semicanonical

_HOLES, _TARGETS = 8, 12  # of each spin, for a first electron
_PARENTS, _SECOND_HOLES, _SECOND_TARGETS = 8, 4, 4


def excitations(integrals: Integrals, base: Determinant, states: int) -> tuple[list[Determinant], list[Determinant]]:
    """The singles and the doubles of `base`, each in rising order, and enough for so many of the lowest `states`."""
    is_closed = len(base.alpha) == len(base.beta) and base.contamination < 1e-3 and integrals.spin_free
    spins = (0,) if is_closed else (0, 1)
    singles = sorted(_moved(integrals, base, spins, _HOLES + states // 4, _TARGETS + states), key=_energy)
    doubles = [
        double
        for single in singles[: _PARENTS + states // 2]
        for double in _moved(integrals, single, (0, 1), _SECOND_HOLES, _SECOND_TARGETS)
        if _rank(double, base) > 1.5
    ]
    return singles, sorted(doubles, key=_energy)


def _moved(
    integrals: Integrals, base: Determinant, spins: tuple[int, ...], holes: int, targets: int
) -> Iterator[Determinant]:
    """The electron goes to the levels that it has beside its own hole. In a diffuse basis, the base's are not those."""
    fock, _ = integrals.fock(base.orbitals)
    for spin in spins:
        low, filled, high, empty = semicanonical(base[1:][spin], fock[spin])
        sources = np.arange(len(low))[-holes:]
        if not len(sources) or not len(high):
            continue
        lone = filled[sources, None], filled[sources, None][:, :0]
        attractions = integrals.two_body.potential(*(lone[::-1] if spin else lone))[:, spin]
        levels, mixings = np.linalg.eigh(np.diag(high) - empty @ attractions @ empty.T)
        for source, own, mixing in zip(sources, levels, mixings, strict=True):
            for level, orbital in zip(own[:targets], mixing.T @ empty, strict=False):
                rows = np.vstack([np.delete(filled, source, axis=0), orbital])
                alpha, beta = (base.alpha, rows) if spin else (rows, base.beta)
                yield Determinant(base.energy + float(level - low[source]), alpha, beta)


def _rank(determinant: Determinant, base: Determinant) -> float:
    """How many electrons have left the base's orbitals."""
    kept = np.square(determinant.alpha @ base.alpha.T).sum() + np.square(determinant.beta @ base.beta.T).sum()
    return sum(base.electrons) - float(kept)


def _energy(determinant: Determinant) -> float:
    return determinant.energy
