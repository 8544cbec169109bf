"""Everything that touches PySCF."""
