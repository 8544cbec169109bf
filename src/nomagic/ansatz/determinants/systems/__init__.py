"""Electrons as a system for a run: all the folders beside this one, put together."""
