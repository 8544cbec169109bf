"""How do I optimise a geometry? Needs geomeTRIC."""

import numpy as np
from pyscf import gto, scf
from pyscf.geomopt.geometric_solver import optimize

import nomagic

mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.8", basis="6-31g", verbose=0)).run()
relaxed = optimize(nomagic.NOMAGIC(mf, ndet=6, frozen=1))
first, second = relaxed.atom_coords("angstrom")
print(f"bond length: {np.linalg.norm(first - second):.4f} Å")
