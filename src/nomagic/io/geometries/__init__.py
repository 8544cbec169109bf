"""Readers of geometries. A reader understands every token that could bear on the molecule, or refuses the file."""
