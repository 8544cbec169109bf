"""Stage 4 for a space that is quicker to diagonalise than to search."""
