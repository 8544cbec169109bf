"""Active spaces of 22 to 54 orbitals, written as FCIDUMPs into the folder SPACES. `spaces.py NAME…` builds them.

mn_salen.fcidump is not built: it is the test Hamiltonian of Dice (github.com/sanshar/Dice), to be put there by hand.
femoco.fcidump needs the openfermion package.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from common import OUTPUT
from pyscf import ao2mo, dft, gto, lo, mcscf, mp, scf, symm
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


RECIPES = {
    "nico": Recipe("Ni 0 0 0; C 0 0 1.67; O 0 0 2.82", "C2v", 22),
    "cu2o2": Recipe("Cu 0 0 1.4; Cu 0 0 -1.4; O 0 1.15 0; O 0 -1.15 0", "D2h", 22, charge=2),
    "zno": Recipe("Zn 0 0 0; O 0 0 1.705", "C2v", 22),
    "crh": Recipe("Cr 0 0 0; H 0 0 1.655", "C2v", 22, spin=5),
    "cu2": Recipe("Cu 0 0 1.11; Cu 0 0 -1.11", "D2h", 24),
    "nih2": Recipe("Ni 0 0 0; H 0 0.98 1.03; H 0 -0.98 1.03", "C2v", 22),
    "scf": Recipe("Sc 0 0 0; F 0 0 1.787", "C2v", 26),
    "cuco": Recipe("Cu 0 0 0; C 0 0 1.88; O 0 0 3.0", "C2v", 22, charge=1),
    "mnf": Recipe("Mn 0 0 0; F 0 0 1.836", "C2v", 22, spin=6),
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


def _cubane_molecule(**options):
    """[Fe₄S₄(SH)₄]²⁻: the cluster of Li and Chan (JCTC 13, 2681), with each methyl cut down to a hydrogen."""
    irons = np.array([[0.05, -1.37, 1.01], [-1.38, 0.05, -1.0], [-0.05, 1.38, 1.0], [1.37, -0.05, -1.01]])
    bridges = np.array([[0.04, -1.78, -1.29], [-0.04, 1.78, -1.29], [1.78, -0.04, 1.29], [-1.78, 0.04, 1.29]])
    thiols = np.array([[-0.24, -3.29, 2.14], [-3.29, -0.24, -2.14], [0.24, 3.3, 2.14], [3.29, 0.24, -2.14]])
    bonds = np.array([[-1.83, -3.8, 1.38], [-3.8, -1.84, -1.38], [1.84, 3.8, 1.38], [3.8, 1.83, -1.38]]) - thiols
    hydrogens = thiols + 1.35 * bonds / np.linalg.norm(bonds, axis=1)[:, None]
    atoms = zip(["Fe"] * 4 + ["S"] * 8 + ["H"] * 4, np.vstack([irons, bridges, thiols, hydrogens]), strict=True)
    return gto.M(atom=list(atoms), charge=-2, verbose=0, max_memory=12_000, **options)


def _cubane(path):
    """Fe 3d, the bridges' 3p and the thiolates' σ pairs, from high-spin BP86 in def2-SVP. No constant is written."""
    molecule, minimal = (_cubane_molecule(basis=basis, spin=18) for basis in ("def2-svp", "minao"))
    field = dft.UKS(molecule, xc="b88,p86").density_fit()
    field.grids.level = 1
    field = field.run(level_shift=0.1, conv_tol=1e-4, max_cycle=25).newton().run(conv_tol=1e-6, max_cycle=12)
    occupations, natural = mcscf.addons.make_natural_orbitals(field)
    filled, magnetic = natural[:, occupations > 1.5], natural[:, (occupations > 0.5) & (occupations < 1.5)]

    functions, positions = np.eye(minimal.nao), minimal.atom_coords()
    shells = [functions[minimal.search_ao_label(["Fe 3d", *(f"^{atom} S 3p" for atom in range(4, 8))])]]
    for iron in range(4):
        shells.append((positions[iron] - positions[iron + 8]) @ functions[minimal.search_ao_label(f"^{iron + 8} S 3p")])
    shells = np.vstack(shells).T
    shells = shells @ lo.orth.lowdin(shells.T @ minimal.intor("int1e_ovlp") @ shells)
    ranked = filled @ np.linalg.svd(filled.T @ gto.intor_cross("int1e_ovlp", molecule, minimal) @ shells)[0]
    active, core = lo.PM(molecule, np.hstack([ranked[:, :18], magnetic])).kernel(), ranked[:, 18:]
    shares = np.add.reduceat(active * (field.get_ovlp() @ active), molecule.aoslice_by_atom()[:, 2])
    active = active[:, np.argsort(shares.argmax(axis=0), kind="stable")]

    coulomb, exchange = field.with_df.get_jk(core @ core.T)
    one = active.T @ (field.get_hcore() + 2 * coulomb - exchange) @ active
    fcidump.from_integrals(path, one, ao2mo.restore(8, field.with_df.ao2mo(active), 36), 36, 54, tol=5e-9)


def _femoco(path):
    """The model of Reiher et al. (PNAS 114, 7555): 54 electrons in 54 orbitals."""
    if (package := find_spec("openfermion")) is None:
        raise SystemExit("FeMoco's integrals come with openfermion: install that")
    with h5py.File(Path(package.origin).parent / "resource_estimates" / "integrals" / "eri_reiher.h5") as file:
        one, two, constant = (file[name][()] for name in ("h0", "eri", "ecore"))
    fcidump.from_integrals(path, one, ao2mo.restore(8, two, 54), 54, 54, float(constant))


def path_of(name):
    """Built if it is missing and has a recipe here."""
    path = FOLDER / f"{name}.fcidump"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        if name == "cr2_24e30o":
            _chromium_dimer(str(path))
        elif name == "fe4s4":
            _cubane(str(path))
        elif name == "femoco":
            _femoco(str(path))
        elif name in RECIPES:
            _from_recipe(str(path), RECIPES[name])
        else:
            raise SystemExit(f"{path} is missing: benchmarks/spaces.py says where to get it")
    return path


if __name__ == "__main__":
    for wanted in sys.argv[1:] or RECIPES:
        print(path_of(wanted), flush=True)
