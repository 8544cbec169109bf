"""The path under which the manual has named this class."""

from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction

__all__ = ["SpinProjectedWavefunction"]
