"""One run of another program, as a process of its own: `molecules.py METHOD SETTING FROZEN INPUT`.

INPUT is a geometry, taken in cc-pVDZ, or for DMRG also an FCIDUMP.
"""

import json
import os
import sys
import tempfile
import time

import numpy as np
from pyscf import ao2mo, cc, gto, mcscf, scf
from pyscf.tools import fcidump


def mean_field(atoms):
    symmetry = "D2h" if atoms.startswith("N") else "C2v"
    return scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", symmetry=symmetry, verbose=0)).run()


def dmrg_problem(source, frozen):
    """Integrals, electrons, irreps, the occupations to start from, and the noise of each sweep."""
    if os.path.exists(source):
        found = fcidump.read(source, verbose=False)
        noises = [1e-3] * 2 + [1e-4] * 4 + [1e-5, 0]
        return found["H1"], found["H2"], found["ECORE"], found["NELEC"], None, None, noises
    field = mean_field(source)
    cas = mcscf.CASCI(field, field.mol.nao - frozen, field.mol.nelectron - 2 * frozen)
    (one, core), electrons = cas.get_h1eff(), sum(cas.nelecas)
    # Halfway to the mean field: a start at either end often sticks in a poor minimum.
    occupations = (field.mo_occ[frozen:] + electrons / cas.ncas) / 2
    return (
        one,
        cas.get_h2eff(),
        core,
        electrons,
        field.get_orbsym()[frozen:].tolist(),
        occupations,
        [1e-4, 1e-4, 1e-5, 0],
    )


def dmrg(source, frozen, bond_dimension):
    """Spin-adapted, with the point group and orbitals ordered by irrep. An FCIDUMP keeps its order.

    With EXTRAPOLATE set, there follow two sweeps at each of three smaller sizes, to zero discarded weight.
    """
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    one, two, core, electrons, irreps, occupations, noises = dmrg_problem(source, frozen)
    size, threads = int(bond_dimension), int(os.environ["OMP_NUM_THREADS"])
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=4 << 30)
        driver.initialize_system(n_sites=len(one), n_elec=electrons, spin=0, orb_sym=irreps)
        two, order = ao2mo.restore(1, two, len(one)), irreps and "irrep"
        operator = driver.get_qc_mpo(h1e=one, g2e=two, ecore=core, reorder=order, iprint=0)
        state = driver.get_random_mps(tag="ground", bond_dim=size, occs=occupations)

        def sweeps(dimension, noises):
            schedule = {"n_sweeps": len(noises), "noises": noises, "thrds": [1e-6] * len(noises)}
            energy = driver.dmrg(operator, state, bond_dims=[dimension], iprint=0, **schedule)
            return driver.get_dmrg_results()[1][-1], energy

        series, started = [sweeps(size, noises)], time.perf_counter()
        if os.environ.get("EXTRAPOLATE"):
            series += [sweeps(round(share * size), [0, 0]) for share in (0.8, 0.65, 0.5)]
    found = {"energy": series[0][1], "size": f"bond dimension {size}"}
    if len(series) > 1:
        found |= {"estimate": np.polyfit(*zip(*series[1:], strict=True), 1)[1], "extra": time.perf_counter() - started}
    return found


def ccsd_t(source, frozen, _):
    solver = cc.CCSD(mean_field(source), frozen=frozen).run(max_cycle=200)
    return {"energy": solver.e_tot + solver.ccsd_t(), "size": "CCSD(T)"}


if __name__ == "__main__":
    method, setting, frozen, source = sys.argv[1:]
    print(json.dumps({"dmrg": dmrg, "ccsd_t": ccsd_t}[method](source, int(frozen), setting)))
