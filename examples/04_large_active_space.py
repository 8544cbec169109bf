"""How do I treat an active space too large for exact CI? Twisted ethylene, with all twelve valence electrons."""

from math import comb

from pyscf import gto, mcscf, scf

import nomagic

atoms = "C 0 0 0.72; C 0 0 -0.72; H 0.92 0 1.28; H -0.92 0 1.28; H 0 0.92 -1.28; H 0 -0.92 -1.28"
mf = scf.RHF(gto.M(atom=atoms, basis="6-31g")).run()

cas = mcscf.CASCI(mf, 24, 12)  # mcscf.CASSCF takes the same solver
cas.fcisolver = nomagic.FCISolver(ndet=16, multiplicity=1)
cas.run()
print(f"{len(cas.ci)} determinants in place of {comb(24, 6) ** 2:,}")
print("natural occupations:", cas.ci.natural_orbitals()[0][:8].round(3))
