"""Stage 4: a ground state, a ladder of spins or a spectrum, for a system whose orbitals are fixed."""
