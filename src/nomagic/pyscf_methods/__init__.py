"""The pipeline behind PySCF's interfaces: `NOMAGIC` as a method, and `FCISolver` inside CASCI and CASSCF."""
