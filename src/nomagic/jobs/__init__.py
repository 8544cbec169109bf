"""A whole job: the Hamiltonian, any active space and its orbitals, the states, and what is worked out from them."""
