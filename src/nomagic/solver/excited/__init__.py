"""Excited roots, each with components of its own and orthogonal to those below it."""
