"""Active spaces of 22 to 36 orbitals, written as FCIDUMPs into the folder SPACES. `spaces.py NAME…` builds them.

Three are public files that must be put there by hand, or have a recipe of their own: docs/results.md names them.
"""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import OUTPUT
from pyscf import ao2mo, gto, mcscf, mp, scf, symm
from pyscf.data import elements
from pyscf.tools import fcidump

FOLDER = Path(os.environ.get("SPACES", OUTPUT))


class Recipe(NamedTuple):
    """In def2-SVP, the `orbitals` natural orbitals of MP2 whose occupations lie furthest from 0 and 2."""

    atoms: str
    group: str
    orbitals: int
    charge: int = 0
    spin: int = 0


def _tetrahedron(centre, corner, length):
    side = length / np.sqrt(3)
    signs = (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)
    return f"{centre} 0 0 0; " + "; ".join(f"{corner} {x * side} {y * side} {z * side}" for x, y, z in signs)


RECIPES = {
    "nico": Recipe("Ni 0 0 0; C 0 0 1.67; O 0 0 2.82", "C2v", 22),
    "tio2": Recipe("Ti 0 0 0; O 0 1.366 0.927; O 0 -1.366 0.927", "C2v", 24),
    "cucl2": Recipe("Cu 0 0 0; Cl 0 0 2.04; Cl 0 0 -2.04", "D2h", 24, spin=1),
    "cro3": Recipe("Cr 0 0 0; O 0 0 1.58; O 0 1.3683 -0.79; O 0 -1.3683 -0.79", "C2v", 22),
    "cu2o2": Recipe("Cu 0 0 1.4; Cu 0 0 -1.4; O 0 1.15 0; O 0 -1.15 0", "D2h", 22, charge=2),
    "mno4": Recipe(_tetrahedron("Mn", "O", 1.63), "D2", 22, charge=-1),
    "cro": Recipe("Cr 0 0 0; O 0 0 1.62", "C2v", 22, spin=4),
    "ozone": Recipe("O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", "C2v", 24),
}


def _by_irrep(molecule, density):
    """Natural occupations, orbitals and irreps. Each irrep is diagonalised alone, so that partners do not mix."""
    metric, found = molecule.intor("int1e_ovlp"), []
    for irrep, functions in zip(molecule.irrep_id, molecule.symm_orb, strict=True):
        values, vectors = np.linalg.eigh(functions.T @ metric @ functions)
        basis = functions @ vectors / np.sqrt(values)
        occupations, turn = np.linalg.eigh(basis.T @ metric @ density @ metric @ basis)
        found += [(value, column, irrep) for value, column in zip(occupations, (basis @ turn).T, strict=True)]
    occupations, orbitals, irreps = zip(*sorted(found, key=lambda one: -one[0]), strict=True)
    return np.array(occupations), np.array(orbitals).T, np.array(irreps)


def _write(path, field, orbitals, irreps, core, size):
    molecule, active = field.mol, slice(core, core + size)
    cas = mcscf.CASCI(field, size, molecule.nelectron - 2 * core)
    one, constant = cas.get_h1eff(orbitals)
    two = ao2mo.restore(8, cas.get_h2eff(orbitals), size)
    labels = [fcidump.ORBSYM_MAP[molecule.groupname][irrep] for irrep in irreps[active]]
    fcidump.from_integrals(path, one, two, size, cas.nelecas, constant, molecule.spin, labels, tol=1e-9)


def _from_recipe(path, recipe):
    molecule = gto.M(
        atom=recipe.atoms, basis="def2-svp", symmetry=recipe.group, charge=recipe.charge, spin=recipe.spin, verbose=0
    )
    field = scf.HF(molecule).run(level_shift=0.2, conv_tol=1e-5).newton().run()
    density = np.array(mp.MP2(field.remove_soscf(), frozen=elements.chemcore(molecule)).run().make_rdm1(ao_repr=True))
    occupations, orbitals, irreps = _by_irrep(molecule, density.sum(axis=0) if density.ndim == 3 else density)
    core = np.argsort(abs(occupations - 1))[: recipe.orbitals].min()
    _write(path, scf.RHF(molecule), orbitals, irreps, core, recipe.orbitals)


def _chromium_dimer(path):
    """At 1.5 Å in Ahlrichs's SV basis, which is def2-SVP without its last p shell and its f shell."""
    shells = [shell for shell in gto.basis.load("def2-svp", "Cr") if shell[0] < 3]
    shells.remove([shell for shell in shells if shell[0] == 1][-1])
    molecule = gto.M(atom="Cr 0 0 0; Cr 0 0 1.5", basis=shells, symmetry="D2h", verbose=0)
    electrons = {"Ag": 16, "B1u": 10, "B2u": 6, "B3u": 6, "B2g": 4, "B3g": 4, "B1g": 2}
    field = scf.RHF(molecule).run(irrep_nelec=electrons)
    irreps = symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, field.mo_coeff)
    _write(path, field, field.mo_coeff, np.array(irreps), 12, 30)


def path_of(name):
    """Built if it is missing and has a recipe here."""
    path = FOLDER / f"{name}.fcidump"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        if name == "cr2_24e30o":
            _chromium_dimer(str(path))
        elif name in RECIPES:
            _from_recipe(str(path), RECIPES[name])
        else:
            raise SystemExit(f"{path} is missing: docs/results.md says where to get it")
    return path


if __name__ == "__main__":
    for wanted in sys.argv[1:] or RECIPES:
        print(path_of(wanted), flush=True)
