"""Lowering the energy of one sum of components: matching pursuit, growth and relaxation."""
