"""Finished sums of determinants, and what can be computed from them without the Hamiltonian."""

from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction

__all__ = ["DeterminantWavefunction"]
