"""From a molecule to an active space: its mean field, the choice of orbitals, and their optimisation."""
