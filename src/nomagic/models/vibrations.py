"""Oscillators with a polynomial potential, in dimensionless coordinates: [q, p] = i."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import finite_array
from nomagic.ansatz.products.operator import SiteOperator, Term, require_few_sites
from nomagic.errors import InputError
from nomagic.models.naming import named
from nomagic.solver.settings import require_integer

MAX_LEVELS = 200
_MAX_ALL_TO_ALL = 1000


@named("oscillators", "Oscillators")
def oscillators(
    frequencies: Sequence[float], potential: Mapping[tuple[int, ...], float], levels: int = 8
) -> SiteOperator:
    """Σ_j (ω_j / 2)(p_j² + q_j²) + Σ potential[i, j, …] q_i q_j …, in the lowest `levels` harmonic states of each mode.

    A key lists one mode for each power: {(0, 0, 1): 0.1} is 0.1 q_0² q_1. Powers of q are formed before the basis is
    cut, so energies are upper bounds on those of the full problem.
    """
    require_integer("the number of levels", levels, 1)
    if levels > MAX_LEVELS:
        raise InputError(f"{levels:,} levels are more than the limit of {MAX_LEVELS}")
    omegas = finite_array("the frequencies", frequencies)
    if omegas.ndim != 1 or np.iscomplexobj(omegas) or not (omegas > 0).all():
        raise InputError("the frequencies must be a list of positive numbers")
    count, harmonic = len(omegas), np.diag(np.arange(levels) + 0.5)
    terms: list[Term] = [(omega, {mode: harmonic}) for mode, omega in enumerate(omegas)]
    for modes, value in potential.items():
        if not isinstance(modes, tuple) or not set(modes) <= set(range(count)):
            raise InputError(f"the potential's term {modes!r} must be a tuple of modes, each from 0 to {count - 1}")
        terms.append((value, {mode: _position_power(levels, power) for mode, power in Counter(modes).items()}))
    return SiteOperator([levels] * count, terms)


@named("oscillators", "Coupled oscillators")
def coupled_oscillators(modes: int, coupling: float = 0.1, levels: int = 8) -> SiteOperator:
    """Frequencies √(j/2) for j = 1 … modes, and the potential coupling Σ_{i<j} q_i q_j."""
    require_integer("the number of modes", modes, 1)
    if modes > _MAX_ALL_TO_ALL:
        raise InputError(f"{modes:,} modes coupled all to all are more than the limit of {_MAX_ALL_TO_ALL:,}")
    frequencies = [(j / 2) ** 0.5 for j in range(1, modes + 1)]
    return oscillators(frequencies, dict.fromkeys(combinations(range(modes), 2), coupling), levels)


@named("henon-heiles", "Henon-Heiles")
def henon_heiles(modes: int = 2, coupling: float = 0.111803, levels: int = 8) -> SiteOperator:
    """Unit frequencies, and the potential coupling Σ_j (q_j² q_{j+1} − q_{j+1}³ / 3).

    That potential has no lower bound: with many levels, the lowest state leaves the well.
    """
    require_integer("the number of modes", modes, 2)
    require_few_sites(modes)
    potential: dict[tuple[int, ...], float] = {}
    for j in range(modes - 1):
        potential |= {(j, j, j + 1): coupling, (j + 1,) * 3: -coupling / 3}
    return oscillators([1.0] * modes, potential, levels)


@cache
def _position_power(levels: int, power: int) -> Array:
    lowering = np.diag(np.sqrt(np.arange(1, levels + power) / 2), 1)
    return np.linalg.matrix_power(lowering + lowering.T, power)[:levels, :levels]
