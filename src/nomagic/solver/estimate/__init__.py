"""Estimates of the exact energy: the variance, the second-order correction and their extrapolation."""
