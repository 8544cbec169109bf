"""Spins, fermions and bosons on a lattice. X, Y and Z are Pauli matrices; <ij> runs over the bonds.

Each strength is one number, a list with one for each bond of `lattice.edges` or each site, or a dictionary from
(i, j) or i. A `second_` strength acts in the same way between `lattice.second_neighbours()`.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.condensates.bosons import Bosons, boson_needs
from nomagic.ansatz.determinants.systems.fermions import Fermions, electron_counts
from nomagic.ansatz.determinants.systems.sizes import Sizes, lattice_images
from nomagic.ansatz.products.operator import SiteOperator, Term
from nomagic.models.lattice import Lattice, Strength
from nomagic.models.naming import named
from nomagic.solver.footprint import require_run_memory


@named("ising", "Ising")
def transverse_ising(
    lattice: Lattice, coupling: Strength = 1.0, field: Strength = 1.0, *, second_coupling: Strength = 0.0
) -> SiteOperator:
    """−coupling Σ_<ij> Z_i Z_j − field Σ_i X_i. An antiperiodic boundary reverses the coupling."""
    bonds = _bonds(lattice, "coupling", coupling, second_coupling)
    terms: list[Term] = [(-value * sign, {i: "Z", j: "Z"}) for i, j, value, sign in bonds]
    return _spin_operator(lattice, terms, field, "X", is_complex=False)


@named("xxz", "XXZ")
def xxz(
    lattice: Lattice,
    coupling: Strength = 1.0,
    anisotropy: float = 1.0,
    *,
    field: Strength = 0.0,
    second_coupling: Strength = 0.0,
    complex_components: bool = False,
) -> SiteOperator:
    """coupling Σ_<ij> (X_i X_j + Y_i Y_j + anisotropy Z_i Z_j) − field Σ_i Z_i.

    An antiperiodic boundary is a twist by π about z: it reverses XX + YY.
    """
    terms: list[Term] = [
        (value * factor, {i: axis, j: axis})
        for i, j, value, sign in _bonds(lattice, "coupling", coupling, second_coupling)
        for axis, factor in (("X", sign), ("Y", sign), ("Z", anisotropy))
    ]
    return _spin_operator(lattice, terms, field, "Z", complex_components)


@named("heisenberg", "Heisenberg")
def heisenberg(
    lattice: Lattice,
    coupling: Strength = 1.0,
    *,
    field: Strength = 0.0,
    second_coupling: Strength = 0.0,
    complex_components: bool = False,
) -> SiteOperator:
    """coupling Σ_<ij> (X_i X_j + Y_i Y_j + Z_i Z_j) − field Σ_i Z_i: four times the sum of S_i · S_j."""
    return xxz(lattice, coupling, field=field, second_coupling=second_coupling, complex_components=complex_components)


@named("hubbard", "Hubbard")
def hubbard(
    lattice: Lattice,
    electrons: int | tuple[int, int] | None = None,
    hopping: Strength = 1.0,
    interaction: Strength = 4.0,
    *,
    second_hopping: Strength = 0.0,
    site_energy: Strength = 0.0,
) -> Fermions:
    """−hopping Σ_<ij>σ (c†_iσ c_jσ + h.c.) + interaction Σ_i n_i↑ n_i↓ + site_energy Σ_i n_i.

    `electrons` is (up, down) or their sum. The default is half filling.
    """
    count = lattice.sites if electrons is None else electrons
    sizes = Sizes(lattice.sites, electron_counts(count, lattice.sites), tensors=0)
    require_run_memory(sizes.needs, lattice_images(lattice.sites))
    system = Fermions(_one_body(lattice, hopping, second_hopping, site_energy), _on_site(lattice, interaction), count)
    system.antiperiodic = -1 in lattice.boundaries
    return system


@named("bose-hubbard", "Bose-Hubbard")
def bose_hubbard(
    lattice: Lattice,
    particles: int | None = None,
    hopping: Strength = 1.0,
    interaction: Strength = 2.0,
    *,
    second_hopping: Strength = 0.0,
    site_energy: Strength = 0.0,
    complex_components: bool = False,
) -> Bosons:
    """−hopping Σ_<ij> (b†_i b_j + h.c.) + ½ interaction Σ_i n_i (n_i − 1) + site_energy Σ_i n_i.

    The default is one particle a site.
    """
    require_run_memory(partial(boson_needs, lattice.sites), 8 * lattice.sites)
    one_body = _one_body(lattice, hopping, second_hopping, site_energy)
    count = lattice.sites if particles is None else particles
    return Bosons(one_body, _on_site(lattice, interaction), count, complex_components=complex_components)


def _bonds(lattice: Lattice, name: str, first: Strength, second: Strength) -> Iterator[tuple[int, int, float, float]]:
    """Each bond's sites, strength and sign."""
    shells = [(lattice, name, first)]
    if isinstance(second, Mapping) or np.ndim(second) or second != 0:
        shells.append((lattice.second_neighbours(), f"second_{name}", second))
    for shell, label, values in shells:
        for (i, j), value, sign in zip(shell.edges, shell.for_bonds(label, values), shell.signs, strict=True):
            yield i, j, value, sign


def _spin_operator(lattice: Lattice, terms: list[Term], field: Strength, axis: str, is_complex: bool) -> SiteOperator:
    """The `terms`, and −field Σ_i of the Pauli matrix `axis`."""
    terms = terms + [(-value, {site: axis}) for site, value in enumerate(lattice.for_sites("field", field)) if value]
    operator = SiteOperator(lattice.sites, terms, complex_components=is_complex)
    operator.width = lattice.shape[0] if lattice.shape else None
    return operator


def _one_body(lattice: Lattice, hopping: Strength, second_hopping: Strength, site_energy: Strength) -> Array:
    matrix = np.diag(lattice.for_sites("site_energy", site_energy)).astype(complex)
    for i, j, value, sign in _bonds(lattice, "hopping", hopping, second_hopping):
        matrix[i, j] -= value * sign
        matrix[j, i] -= np.conj(value) * sign
    return matrix


def _on_site(lattice: Lattice, interaction: Strength) -> dict[tuple[int, int, int, int], float]:
    return {(i, i, i, i): value for i, value in enumerate(lattice.for_sites("interaction", interaction))}
