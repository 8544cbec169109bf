"""The best product state, by sweeps in which each site takes the ground state of its mean field."""

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.products.terms import TermSum

_SWEEPS = 12
_ATTEMPTS = 3


def solve_mean_field(operator: TermSum, dimensions: Array, dtype: type) -> list[tuple[Array, Array]]:
    """Each site's levels (d,) and eigenvectors (d, d) as columns; the first of these is its state.

    Sites not yet visited count as fully mixed, so order spreads from one site outwards and leaves no domain walls.
    """
    leaves = sorted({factor for factors in operator.terms for factor in factors})
    numbers = {leaf: number for number, leaf in enumerate(leaves)}
    values = np.array(list(operator.terms.values()), dtype=complex)
    table = np.full((len(values), max(map(len, operator.terms), default=0)), len(leaves))  # padded with the identity
    touching: list[list[tuple[int, int]]] = [[] for _ in dimensions]
    for row, factors in enumerate(operator.terms):
        table[row, : len(factors)] = [numbers[factor] for factor in factors]
        for factor in factors:
            touching[factor[0]].append((row, numbers[factor]))
    sites = []
    for size, entries in zip(dimensions, touching, strict=True):
        rows, site_leaves = np.array(entries, dtype=int).reshape(-1, 2).T
        distinct, which = np.unique(site_leaves, return_inverse=True)
        matrices = np.array([operator.matrices[leaves[n][1]] for n in distinct]).reshape(-1, size, size)
        sites.append((rows, distinct, which, matrices))
    order = _breadth_first([np.unique(table[rows]) for rows, *_ in sites], [site for site, _ in leaves])

    rng, attempts = np.random.default_rng(0), []
    for attempt in range(_ATTEMPTS):
        means = np.array([*(np.trace(operator.matrices[i]) / dimensions[site] for site, i in leaves), 1], dtype=complex)
        spectra: dict[int, tuple[Array, Array]] = {}
        for sweep in range(_SWEEPS):
            before = means.copy()
            for site in order:
                rows, distinct, which, matrices = sites[site]
                means[distinct] = 1
                weights = np.zeros(len(distinct), dtype=complex)
                np.add.at(weights, which, values[rows] * means[table[rows]].prod(axis=1))
                field = (weights @ matrices.reshape(len(weights), matrices.shape[1] ** 2)).reshape(matrices.shape[1:])
                if sweep == 0 and (site == order[0] or attempt == _ATTEMPTS - 1 or not field.any()):
                    noise = rng.normal(size=field.shape) + 1j * rng.normal(size=field.shape)
                    field = noise * abs(values).max(initial=0)
                spectra[site] = np.linalg.eigh(field if dtype is complex else field.real)
                state = spectra[site][1][:, 0]
                means[distinct] = matrices @ state @ state.conj()
            if sweep and abs(means - before).max() < 1e-4:
                break
        attempts.append(((values @ means[table].prod(axis=1)).real, attempt, spectra))
    return [spectrum for _, spectrum in sorted(min(attempts)[2].items())]


def typical_gap(operator: TermSum, spectra: list[tuple[Array, Array]]) -> float:
    """Half the median gap of the sites' mean fields, or the largest term if they have none."""
    largest = max((abs(value) for factors, value in operator.terms.items() if factors), default=1.0)
    gaps = [gap for levels, _ in spectra if len(levels) > 1 and (gap := levels[1] - levels[0]) > 1e-6 * largest]
    return float(np.median(gaps)) / 2 if gaps else largest


def site_fields(operator: TermSum, densities: list[Array]) -> list[Array]:
    """What is left of the operator on each site, when the others are in their reduced `densities`."""
    fields = [np.zeros(density.shape, dtype=complex) for density in densities]
    for factors, value in operator.terms.items():
        means = np.array([np.trace(operator.matrices[index] @ densities[site]) for site, index in factors])
        for at, (site, index) in enumerate(factors):
            fields[site] += value * np.delete(means, at).prod() * operator.matrices[index]
    return fields


def _breadth_first(leaves_near: list[Array], site_of_leaf: list[int]) -> list[int]:
    order: list[int] = []
    seen: set[int] = set()
    for root in range(len(leaves_near)):
        queue = [] if root in seen else [root]
        seen.add(root)
        for site in queue:
            fresh = {site_of_leaf[leaf] for leaf in leaves_near[site] if leaf < len(site_of_leaf)} - seen
            seen |= fresh
            queue += sorted(fresh)
        order += queue
    return order
