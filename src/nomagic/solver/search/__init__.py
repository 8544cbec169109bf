"""Which state is lowest: the choice of a symmetry sector, and the search for a lower state."""
