"""Excited roots, each a separate sum of components, orthogonal to those below it."""
