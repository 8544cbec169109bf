"""The kinds of component."""
