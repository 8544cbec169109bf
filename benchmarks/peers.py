"""One run of another program, as a process of its own: `peers.py METHOD SETTING FROZEN ATOMS`."""

import json
import os
import sys
import tempfile

from pyscf import ao2mo, cc, fci, gto, mcscf, scf


def active_integrals(field, frozen):
    cas = mcscf.CASCI(field, field.mol.nao - frozen, field.mol.nelectron - 2 * frozen)
    return cas, *cas.get_h1eff(), ao2mo.restore(8, cas.get_h2eff(), cas.ncas)


def dmrg(field, frozen, bond_dimension):
    """Spin-adapted, with the point group, orbitals ordered by irrep, and four sweeps."""
    from pyblock2.driver.core import DMRGDriver, SymmetryTypes

    cas, one, core, two = active_integrals(field, frozen)
    size, threads = int(bond_dimension), int(os.environ["OMP_NUM_THREADS"])
    with tempfile.TemporaryDirectory() as scratch:
        driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=4 << 30)
        driver.initialize_system(
            n_sites=cas.ncas, n_elec=sum(cas.nelecas), spin=0, orb_sym=field.get_orbsym()[frozen:].tolist()
        )
        operator = driver.get_qc_mpo(
            h1e=one, g2e=ao2mo.restore(1, two, cas.ncas), ecore=core, reorder="irrep", iprint=0
        )
        # Halfway to the mean field: a start at either end often sticks in a poor minimum.
        occupations = (field.mo_occ[frozen:] + sum(cas.nelecas) / cas.ncas) / 2
        state = driver.get_random_mps(tag="ground", bond_dim=size, occs=occupations)
        energy = driver.dmrg(
            operator,
            state,
            n_sweeps=4,
            bond_dims=[size],
            noises=[1e-4, 1e-4, 1e-5, 0],
            thrds=[1e-6] * 4,
            iprint=0,
        )
    return energy, f"bond dimension {size}"


def selected_ci(field, frozen, cutoff):
    cas, one, core, two = active_integrals(field, frozen)
    solver = fci.SCI().set(select_cutoff=float(cutoff), ci_coeff_cutoff=float(cutoff), conv_tol=1e-6, verbose=0)
    energy, vector = solver.kernel(one, two, cas.ncas, cas.nelecas, ecore=core)
    return energy, f"{vector.size:,} determinants"


def ccsd_t(field, frozen, _):
    solver = cc.CCSD(field, frozen=frozen).run(max_cycle=200)
    return solver.e_tot + solver.ccsd_t(), f"{solver.vector_size():,} amplitudes"


if __name__ == "__main__":
    method, setting, frozen, atoms = sys.argv[1:]
    molecule = gto.M(atom=atoms, basis="cc-pvdz", symmetry="D2h" if atoms.startswith("N") else "C2v", verbose=0)
    energy, size = {"dmrg": dmrg, "selected_ci": selected_ci, "ccsd_t": ccsd_t}[method](
        scf.RHF(molecule).run(), int(frozen), setting
    )
    print(json.dumps({"energy": float(energy), "size": size}))
