"""How do I add the correlation outside an active space? Stretched N2, beside PySCF's exact solver with NEVPT2."""

from pyscf import gto, mcscf, mrpt, scf

import nomagic

mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.6", basis="6-31g", verbose=0)).run()

mc = mcscf.CASSCF(mf, 6, 6)
mc.fcisolver = nomagic.FCISolver(ndet=16, project_spin=True)
mc.run()
corrected = nomagic.PT2(mc).run()  # frozen=2 would leave out the 1s orbitals
connected = nomagic.AC0(mc).run()
ours = mc.e_tot + mrpt.NEVPT(mc).kernel()
print(f"nomagic: CASSCF {mc.e_tot:.6f}, NEVPT2 {ours:.6f}, AC0 {connected.e_tot:.6f}, PT2 {corrected.e_tot:.6f}")

exact = mcscf.CASSCF(mf, 6, 6).run()
nevpt2 = exact.e_tot + mrpt.NEVPT(exact).kernel()
print(f"PySCF:   CASSCF {exact.e_tot:.6f}, NEVPT2 {nevpt2:.6f}")
