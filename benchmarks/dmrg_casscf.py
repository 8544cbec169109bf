"""PySCF's CASSCF with block2 as its solver, from the orbitals of a Molden file, with the energy and clock of each step.

The state is spin-adapted and kept from step to step, so that two sweeps serve for each. The orbitals are either
localised or adapted to D2h.
"""

import argparse
import json
import os
import sys
import tempfile
import time

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes
from pyscf import ao2mo, gto, lo, mcscf, scf, symm
from pyscf.tools import molden


class Solver:
    def __init__(self, scratch, dimension, irreps, seconds):
        threads = int(os.environ["OMP_NUM_THREADS"])
        self.driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=6 << 30)
        self.dimension, self.irreps, self.state, self.nroots, self.converged = dimension, irreps, None, 1, True
        self.steps, self.started, self.seconds = [], time.perf_counter(), seconds

    def kernel(self, one, two, size, electrons, ecore=0, **_):
        driver, two, is_first = self.driver, ao2mo.restore(1, two, size), self.state is None
        if is_first:
            order = np.array(driver.orbital_reordering(abs(one), abs(two), method="fiedler"))
            self.order = order[np.argsort(self.irreps[order], kind="stable")]
            driver.initialize_system(size, sum(electrons), 0, 0, self.irreps[self.order].tolist())
        one, two = one[np.ix_(self.order, self.order)], two[np.ix_(*[self.order] * 4)]
        products = np.bitwise_xor.outer(*[self.irreps[self.order]] * 2)
        one, two = one * (products == 0), two * np.equal.outer(products, products)
        operator = driver.get_qc_mpo(h1e=one, g2e=two, ecore=ecore, iprint=0, algo_type=MPOAlgorithmTypes.Conventional)
        if is_first:
            self.state = driver.get_random_mps(tag="ground", bond_dim=50)
            driver.dmrg(operator, self.state, n_sweeps=8, bond_dims=[50], noises=[1e-3], thrds=[1e-4], iprint=0)
        noises = [1e-4, 1e-4, 1e-5, 0] if is_first else [1e-5, 0]
        options = {"bond_dims": [self.dimension], "noises": noises, "thrds": [2e-6], "dav_max_iter": 40, "iprint": 0}
        energy = driver.dmrg(operator, self.state, n_sweeps=len(noises), **options)
        self.steps.append({"energy": energy, "seconds": time.perf_counter() - self.started})
        print(*self.steps[-1].values(), file=sys.stderr, flush=True)
        if self.steps[-1]["seconds"] > self.seconds:
            raise TimeoutError
        self.densities = None
        return energy, np.ones(1)

    def make_rdm12(self, _, size, electrons):
        if self.densities is None:
            two = self.driver.get_2pdm(self.state).transpose(0, 3, 1, 2)[np.ix_(*[np.argsort(self.order)] * 4)]
            self.densities = np.einsum("pqrr->pq", two) / (sum(electrons) - 1), two
        return self.densities

    def make_rdm1(self, *arguments):
        return self.make_rdm12(*arguments)[0]


def casscf(path, electrons, size, dimension, seconds, localise):
    read, _, orbitals, occupations, *_ = molden.load(path)
    # The reader numbers the atoms, which would hide their symmetry.
    atoms = list(zip(read.elements, read.atom_coords(), strict=True))
    basis = {read.atom_pure_symbol(atom): read._basis[read.atom_symbol(atom)] for atom in range(read.natm)}
    charge = round(sum(read.atom_charges()) - occupations.sum())
    molecule = gto.M(atom=atoms, unit="bohr", basis=basis, charge=charge, symmetry=not localise and "D2h", verbose=0)
    core = (molecule.nelectron - electrons) // 2
    blocks, irreps = np.split(orbitals, [core, core + size], axis=1), np.zeros(orbitals.shape[1], dtype=int)
    if localise:
        blocks[1] = lo.PM(molecule, blocks[1]).kernel()
    else:
        blocks = [symm.symmetrize_space(molecule, block, tol=1e-5) for block in blocks]
        irreps = np.array(symm.label_orb_symm(molecule, molecule.irrep_id, molecule.symm_orb, np.hstack(blocks)))
    field = scf.hf.RHF(molecule)
    field.get_jk(dm=np.eye(molecule.nao))  # which builds the integrals, before the clock starts
    mc = mcscf.mc1step.CASSCF(field, size, electrons).set(
        conv_tol=1e-5, conv_tol_grad=5e-3, max_stepsize=0.1, canonicalization=False, extrasym=irreps, max_memory=8000
    )
    with tempfile.TemporaryDirectory() as scratch:
        mc.fcisolver = solver = Solver(scratch, dimension, irreps[core : core + size], seconds)
        try:
            mc.mc2step(np.hstack(blocks))
        except TimeoutError:
            mc.converged = False
    return {"dimension": dimension, "steps": solver.steps, "converged": bool(mc.converged)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    for name in ("electrons", "size", "dimension", "seconds"):
        parser.add_argument(name, type=int)
    parser.add_argument("--localise", action="store_true")
    print(json.dumps(casscf(**vars(parser.parse_args()))))
