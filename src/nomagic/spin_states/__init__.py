"""The lowest state of each total spin, and the exchange coupling that their energies imply."""
