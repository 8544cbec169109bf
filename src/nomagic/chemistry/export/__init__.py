"""A saved state in the forms that other programs take."""
