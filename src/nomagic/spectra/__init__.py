"""The lowest states of each multiplicity over all sectors, and the gaps between them."""
