"""Singly and doubly excited determinants, as seeds for excited states."""

from collections.abc import Iterator

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.starts.mean_field import Determinant, by_energy, hole_potentials, semicanonical

_HOLES, _TARGETS = 8, 12  # of each spin, for a first electron
_PARENTS, _SECOND_HOLES, _SECOND_TARGETS = 8, 4, 4


def excitations(integrals: Integrals, base: Determinant, states: int) -> tuple[list[Determinant], list[Determinant]]:
    """The singles and the doubles of `base`, each in rising order, and enough for so many of the lowest `states`."""
    is_closed = len(base.alpha) == len(base.beta) and base.contamination < 1e-3 and integrals.spin_free
    spins = (0,) if is_closed else (0, 1)
    singles = sorted(_singles(integrals, base, spins, _HOLES + states // 4, _TARGETS + states), key=by_energy)
    doubles = [
        double
        for single in singles[: _PARENTS + states // 2]
        for double in _singles(integrals, single, (0, 1), _SECOND_HOLES, _SECOND_TARGETS)
        if _excitation_rank(double, base) > 1.5
    ]
    return singles, sorted(doubles, key=by_energy)


def _singles(
    integrals: Integrals, base: Determinant, spins: tuple[int, ...], holes: int, targets: int
) -> Iterator[Determinant]:
    """Into improved virtual orbitals, which feel the hole. In a diffuse basis, canonical ones are far from those."""
    fock, _ = integrals.fock(base.orbitals)
    for spin in spins:
        low, filled, high, empty = semicanonical(base[1:][spin], fock[spin])
        sources = np.arange(len(low))[-holes:]
        if not len(sources) or not len(high):
            continue
        virtual_fock = np.diag(high) - empty @ hole_potentials(integrals, filled[sources], spin) @ empty.T
        for source, levels, mixing in zip(sources, *np.linalg.eigh(virtual_fock), strict=True):
            for level, orbital in zip(levels[:targets], mixing.T @ empty, strict=False):
                yield base.excite(spin, filled, source, orbital, level - low[source])


def _excitation_rank(determinant: Determinant, base: Determinant) -> float:
    """How many electrons have left the base's orbitals."""
    kept = np.square(determinant.alpha @ base.alpha.T).sum() + np.square(determinant.beta @ base.beta.T).sum()
    return sum(base.electrons) - float(kept)
