"""CI matrices (alpha strings, beta strings) in PySCF's order, and the spin operators on them."""

import math
from itertools import combinations

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.ansatz.wavefunction import require_short
from nomagic.errors import InputError


def expand(coefficients: Array, alpha: Array, beta: Array) -> Array:
    """The sum of determinants whose orbitals are the rows of `alpha` (N, n_α, M) and `beta`."""
    require_short(math.prod(math.comb(rows.shape[2], rows.shape[1]) for rows in (alpha, beta)))
    minors = []
    for rows in (alpha, beta):
        strings = _strings(rows.shape[2], rows.shape[1])
        occupied = np.array(strings, dtype=int).reshape(len(strings), rows.shape[1])
        minors.append(np.array([np.linalg.det(columns[occupied]) for columns in rows.swapaxes(1, 2)]))
    return (minors[0].T * coefficients) @ minors[1]


def remove_core(rows: Array, basis: Array, density: Array) -> tuple[Array, Array]:
    """One spin's determinants (N, n, M) over the columns of `basis`, less the orbitals outside it that `density` fills.

    Also returns the factor that each determinant is left with.
    """
    if not np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-6):
        raise InputError("a CI vector needs orbitals that are orthonormal in the state's basis")
    outside = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    occupations, directions = np.linalg.eigh(outside.T @ density @ outside)
    if ((occupations > 0.5) & (occupations < 1 - 1e-6)).any():
        raise InputError("these orbitals leave out one that holds electrons, and that is not part of a frozen core")
    core = outside @ directions[:, occupations > 0.5]
    if not core.size:
        return rows @ basis, np.ones(len(rows))
    mixing, triangle = np.linalg.qr(rows @ core, mode="complete")
    factors = np.linalg.det(mixing) * np.linalg.det(triangle[:, : core.shape[1]])
    return (mixing.swapaxes(1, 2) @ rows)[:, core.shape[1] :] @ basis, factors


def project_spin(vector: Array, size: int, electrons: tuple[int, int], multiplicity: int, two_sz: int) -> Array:
    """The part of `vector` with that multiplicity, as the member of its multiplet with N_α − N_β = `two_sz`.

    Raising S_z to S removes the lower spins. There Löwdin's product removes the higher ones, and S_z is lowered again.
    """
    total, top = sum(electrons), multiplicity - 1

    def step(vector: Array, lower: int, up: bool) -> Array:
        """S₊ from 2 S_z = `lower`, or S₋ down to it."""
        return _ladder(vector, size, (total + lower) // 2, (total - lower) // 2, up)

    def length(twice_spin: int, lower: int) -> float:
        return math.sqrt((twice_spin - lower) * (twice_spin + lower + 2)) / 2

    for lower in range(electrons[0] - electrons[1], top, 2):
        vector = step(vector, lower, up=True) / length(top, lower)
    for unwanted in range(most_unpaired(size, total), top, -2):
        vector = vector - step(step(vector, top, up=True), top, up=False) / length(unwanted, top) ** 2
    for lower in range(top - 2, two_sz - 1, -2):
        vector = step(vector, lower, up=False) / length(top, lower)
    return vector


def _strings(size: int, count: int) -> list[tuple[int, ...]]:
    return sorted(combinations(range(size), count), key=lambda string: string[::-1])


def _ladder(vector: Array, size: int, alpha: int, beta: int, up: bool) -> Array:
    """Σ_p a†_pα a_pβ on a vector with `alpha` and `beta` electrons, or its adjoint, which gives such a vector."""
    counts = (alpha + 1, beta - 1) if up else (alpha, beta)
    shape = [math.comb(size, count) for count in counts]
    require_short(math.prod(shape))
    result = np.zeros(shape)
    by_orbital = zip(_creations(size, alpha), _creations(size, beta - 1), strict=True)
    for (without_a, with_a, signs_a), (without_b, with_b, signs_b) in by_orbital:
        low, high, signs = np.ix_(without_a, with_b), np.ix_(with_a, without_b), np.outer(signs_a, signs_b)
        result[high if up else low] += (-1) ** alpha * signs * vector[low if up else high]
    return result


def _creations(size: int, count: int) -> list[Array]:
    """For each orbital: the strings of `count` electrons that lack it, the strings that it makes of them, and signs."""
    index = {string: at for at, string in enumerate(_strings(size, count))}
    entries: list[list[tuple[int, int, int]]] = [[] for _ in range(size)]
    for at, string in enumerate(_strings(size, count + 1)):
        for place, orbital in enumerate(string):
            entries[orbital].append((index[string[:place] + string[place + 1 :]], at, (-1) ** place))
    return [np.array(listed, dtype=int).T for listed in entries]
