"""Electrons in the basis of all determinants: full CI, and its states."""
