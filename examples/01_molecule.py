"""How do I use nomagic as a PySCF method?"""

from pyscf import fci, gto, scf

import nomagic

mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="6-31g")).run()
calc = nomagic.NOMAGIC(mf, ndet=16).run()

print(f"above FCI by {1e3 * (calc.e_tot - fci.FCI(mf).kernel()[0]):.3f} mHa")
print("<S^2> and 2S + 1:", calc.spin_square())
print("dipole (D):", calc.dip_moment().round(4))
print("natural occupations:", calc.natural_occupations().round(4))
