"""Nuclear gradients in the shape that PySCF's geometry optimisers drive."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.grad.rhf import GradientsBase

from nomagic.arrays import Array


class Gradients(GradientsBase):
    atmlst: Any

    def kernel(self, atmlst: Any = None) -> Array:
        """(atoms, 3), in hartree per bohr. Forces need a tighter relaxation, so `base.e_tot` may fall a little."""
        method = self.base
        if method.result is None:
            method.kernel(gradient=True)
        elif "gradient" not in method.result.properties:
            method.kernel(method.result, gradient=True, rounds=0, method="grow", resume=False, force=True)
        if "gradient" not in method.result.properties:
            raise RuntimeError(f"there is no gradient, since the run ended early ({method.result.stop_reason})")
        self.atmlst = self.atmlst if atmlst is None else atmlst
        self.de = np.array(method.result.properties["gradient"])[slice(None) if self.atmlst is None else self.atmlst]
        self._finalize()
        return self.de

    grad = kernel

    def as_scanner(self) -> "GradientScanner":
        return self if isinstance(self, GradientScanner) else GradientScanner(self)


class GradientScanner(lib.GradScanner, Gradients):
    def __call__(self, mol_or_geom: Any) -> tuple[float, Array]:
        energy = self.base(mol_or_geom, gradient=True)
        self.mol = self.base.mol
        return energy, self.kernel()
