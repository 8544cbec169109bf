"""Phaseless auxiliary-field quantum Monte Carlo: ipie's engine, with a sum of determinants as its trial."""
