"""Ready Hamiltonians for `nomagic.solve`."""

from nomagic.models.lattice import Lattice, chain, rectangle
from nomagic.models.lattice_models import bose_hubbard, heisenberg, hubbard, transverse_ising, xxz
from nomagic.models.vibrations import coupled_oscillators, henon_heiles, oscillators

__all__ = [
    "Lattice",
    "bose_hubbard",
    "chain",
    "coupled_oscillators",
    "heisenberg",
    "henon_heiles",
    "hubbard",
    "oscillators",
    "rectangle",
    "transverse_ising",
    "xxz",
]
