"""Reaction coordinates: a state at each geometry, then nuclear union CI over them all."""
