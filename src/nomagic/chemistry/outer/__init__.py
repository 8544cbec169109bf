"""The correlation outside an active space."""
