"""How much does a compact trial help AFQMC on a stretched bond? Needs nomagic[afqmc]."""

from pyscf import gto, mcscf, scf

import nomagic

mf = scf.RHF(gto.M(atom="H 0 0 0; F 0 0 2.0", basis="6-31g", verbose=0)).run()
exact = mcscf.CASCI(mf, 10, 8).kernel()[0]

for ndet in (1, 8):
    trial = mf.NOMAGIC(ndet, frozen=1, project_spin=True).run()
    sampled = nomagic.afqmc(trial, target_error=5e-4, max_time=120)
    print(f"{ndet} determinants: the trial is {1e3 * (trial.e_tot - exact):.1f} mHa above FCI,", end=" ")
    print(f"and AFQMC {1e3 * (sampled.energy - exact):+.1f} ± {1e3 * sampled.error:.1f}")
