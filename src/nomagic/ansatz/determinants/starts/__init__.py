"""Determinants to start from: those that a search finds, and those that a user brings."""
