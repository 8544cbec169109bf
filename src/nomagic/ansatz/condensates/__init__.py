"""Identical bosons, as sums of condensates."""
