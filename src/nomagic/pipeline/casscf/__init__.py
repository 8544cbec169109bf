"""The optimiser behind stage 3: orbitals that are best for the mean energy of some states."""
