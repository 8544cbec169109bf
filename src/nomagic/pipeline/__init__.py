"""The five stages of every job: read, choose the space, optimise the orbitals, solve, analyse."""
