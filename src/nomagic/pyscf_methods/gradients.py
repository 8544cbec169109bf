"""Nuclear gradients in the shape that PySCF's geometry optimisers drive."""

import re
from collections.abc import Sequence

import numpy as np
from pyscf import gto, lib
from pyscf.grad.rhf import GradientsBase
from pyscf.symm import geom

from nomagic.aliases import Array
from nomagic.errors import warn

_SYMMETRY_TOLERANCE = 1e-4  # bohr


class Gradients(GradientsBase):
    atmlst: Sequence[int] | None

    def kernel(self, atmlst: Sequence[int] | None = None) -> Array:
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
    _symmetry: str | None = None  # that of the first geometry, until its loss has been reported

    def __call__(self, mol_or_geom: gto.Mole | Array | str) -> tuple[float, Array]:
        energy = self.base(mol_or_geom, gradient=True)
        self.mol = self.base.mol
        self._watch_symmetry()
        return energy, self.kernel()

    def _watch_symmetry(self) -> None:
        with lib.temporary_env(geom, TOLERANCE=_SYMMETRY_TOLERANCE):
            now = geom.detect_symm(self.mol._atom)[0]
        if _order(now) < _order(self._symmetry or now):
            cure = (
                "project keeps only an abelian subgroup: use more determinants"
                if self.base.project or self.base.sector
                else "a sum of determinants does not keep it unless you set project=True"
            )
            warn(f"the geometry has gone from {self._symmetry} to {now} symmetry. If that is not physical, {cure}")
            self._symmetry = "C1"
        self._symmetry = self._symmetry or now


def _order(group: str) -> int:
    """How many operations a point group has, with a large number for a continuous one."""
    special = {"Cs": 2, "Ci": 2, "T": 12, "Td": 24, "Th": 24, "O": 24, "Oh": 48, "I": 60, "Ih": 120, "Coov": 1000}
    if axial := re.fullmatch("([CDS])([0-9]+)([vhd]?)", group):
        return int(axial[2]) * (1 + (axial[1] == "D")) * (1 + bool(axial[3]))
    return special.get(group, 2000)
