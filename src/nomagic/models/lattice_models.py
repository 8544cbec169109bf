"""Spins, fermions and bosons on a lattice. X, Y and Z are Pauli matrices; <ij> runs over the bonds."""

from functools import partial

import numpy as np

from nomagic.ansatz.condensates.bosons import Bosons, boson_needs
from nomagic.ansatz.determinants.fermions import Fermions, electron_counts
from nomagic.ansatz.determinants.sizes import Sizes
from nomagic.ansatz.products.operator import SiteOperator
from nomagic.arrays import Array
from nomagic.models.lattice import Lattice
from nomagic.solver.footprint import require_room


def transverse_ising(lattice: Lattice, coupling: float = 1.0, field: float = 1.0) -> SiteOperator:
    """−coupling Σ_<ij> Z_i Z_j − field Σ_i X_i."""
    bonds = [(-coupling, {i: "Z", j: "Z"}) for i, j in lattice.edges]
    return SiteOperator(lattice.sites, bonds + [(-field, {i: "X"}) for i in range(lattice.sites)])


def xxz(
    lattice: Lattice, coupling: float = 1.0, anisotropy: float = 1.0, *, complex_components: bool = False
) -> SiteOperator:
    """coupling Σ_<ij> (X_i X_j + Y_i Y_j + anisotropy Z_i Z_j)."""
    strengths = {"X": coupling, "Y": coupling, "Z": coupling * anisotropy}
    terms = [(strength, {i: axis, j: axis}) for i, j in lattice.edges for axis, strength in strengths.items()]
    return SiteOperator(lattice.sites, terms, complex_components=complex_components)


def heisenberg(lattice: Lattice, coupling: float = 1.0, *, complex_components: bool = False) -> SiteOperator:
    """coupling Σ_<ij> (X_i X_j + Y_i Y_j + Z_i Z_j): four times the sum of S_i · S_j."""
    return xxz(lattice, coupling, complex_components=complex_components)


def hubbard(
    lattice: Lattice, electrons: int | tuple[int, int] | None = None, hopping: float = 1.0, interaction: float = 4.0
) -> Fermions:
    """−hopping Σ_<ij>σ (c†_iσ c_jσ + h.c.) + interaction Σ_i n_i↑ n_i↓. The default is half filling."""
    count = lattice.sites if electrons is None else electrons
    require_room(Sizes(lattice.sites, electron_counts(count, lattice.sites)).needs, 2 * lattice.sites)
    two_body = np.zeros((lattice.sites,) * 4)
    np.fill_diagonal(two_body, interaction)
    return Fermions(_hopping_matrix(lattice, hopping), two_body, count)


def bose_hubbard(
    lattice: Lattice,
    particles: int | None = None,
    hopping: float = 1.0,
    interaction: float = 2.0,
    *,
    complex_components: bool = False,
) -> Bosons:
    """−hopping Σ_<ij> (b†_i b_j + h.c.) + ½ interaction Σ_i n_i (n_i − 1). The default is one particle a site."""
    require_room(partial(boson_needs, lattice.sites), lattice.sites)
    two_body = {(i, i, i, i): interaction for i in range(lattice.sites)}
    count = lattice.sites if particles is None else particles
    return Bosons(_hopping_matrix(lattice, hopping), two_body, count, complex_components=complex_components)


def _hopping_matrix(lattice: Lattice, hopping: float) -> Array:
    matrix = np.zeros((lattice.sites, lattice.sites))
    for i, j in lattice.edges:
        matrix[i, j] = matrix[j, i] = -hopping
    return matrix
