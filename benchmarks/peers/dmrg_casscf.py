"""PySCF's CASSCF with block2 as its solver, from the orbitals of a Molden file, with the energy and clock of each step.

The active orbitals are localised. The singlet is spin-adapted and kept from step to step, so two sweeps serve for each.
"""

import argparse
import json
import os
import sys
import tempfile
import time

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes
from pyscf import ao2mo, lo, mcscf, scf
from pyscf.tools import molden


class Solver:
    def __init__(self, scratch, dimension, seconds):
        threads = int(os.environ["OMP_NUM_THREADS"])
        self.driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=6 << 30)
        self.dimension, self.state, self.nroots, self.converged = dimension, None, 1, True
        self.steps, self.started, self.seconds = [], time.perf_counter(), seconds

    def kernel(self, one, two, size, electrons, ecore=0, **_):
        driver, two, is_first = self.driver, ao2mo.restore(1, two, size), self.state is None
        if is_first:
            self.order = np.array(driver.orbital_reordering(abs(one), abs(two), method="fiedler"))
            driver.initialize_system(size, sum(electrons), 0)
        one, two = one[np.ix_(self.order, self.order)], two[np.ix_(*[self.order] * 4)]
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


def casscf(path, electrons, size, dimension, seconds):
    molecule, _, orbitals, occupations, *_ = molden.load(path)
    molecule.build(verbose=0, spin=0, charge=round(sum(molecule.atom_charges()) - occupations.sum()))
    core = (molecule.nelectron - electrons) // 2
    orbitals[:, core : core + size] = lo.PM(molecule, orbitals[:, core : core + size]).kernel()
    field = scf.hf.RHF(molecule)
    field.get_jk(dm=np.eye(molecule.nao))  # which builds the integrals, before the clock starts
    mc = mcscf.mc1step.CASSCF(field, size, electrons)
    mc.set(conv_tol=1e-5, conv_tol_grad=5e-3, max_stepsize=0.1, canonicalization=False, max_memory=8000)
    with tempfile.TemporaryDirectory() as scratch:
        mc.fcisolver = solver = Solver(scratch, dimension, seconds)
        try:
            mc.mc2step(orbitals)
        except TimeoutError:
            mc.converged = False
    return {"dimension": dimension, "steps": solver.steps, "converged": bool(mc.converged)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    for name in ("electrons", "size", "dimension", "seconds"):
        parser.add_argument(name, type=int)
    print(json.dumps(casscf(**vars(parser.parse_args()))))
