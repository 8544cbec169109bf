"""Slater determinants with independent real alpha and beta orbitals."""
