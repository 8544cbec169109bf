"""The integrals, their symmetry, and the Hamiltonian as one determinant sees it."""
