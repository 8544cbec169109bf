"""How do I use the solver in MC-PDFT? It needs only the first two density matrices, and a PySCF that has mcpdft."""

from pyscf import gto, mcpdft, scf

import nomagic

mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 2.5", basis="6-31g", verbose=0)).run()

mc = mcpdft.CASSCF(mf, "tPBE", 2, 2)
mc.fcisolver = nomagic.FCISolver(ndet=4, project_spin=True)
mc.run()
print(f"CASSCF {mc.e_mcscf:.6f}, tPBE {mc.e_tot:.6f}")

exact = mcpdft.CASSCF(mf, "tPBE", 2, 2).run()
print(f"with PySCF's exact solver: {exact.e_tot:.6f}")
