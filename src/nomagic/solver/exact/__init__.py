"""Exact diagonalisation of a small space, and the compression of its eigenvectors into short sums."""
