"""Our CASSCF optimiser beside PySCF's, with the same solver of 16 determinants and the same orbitals to start from."""

import time
import warnings

import numpy as np
from common import RESULTS, WATER, Records, benzene, run_parts
from pyscf import gto, lib, mcscf, scf
from scipy.linalg import null_space

import nomagic

SIZE = 16
#: The atoms, the basis, N_α − N_β, and the active space.
CASES = {
    "N₂ at 1.6 Å": ("N 0 0 0; N 0 0 1.6", "cc-pvdz", 0, "N 2p"),
    "Water": (WATER, "cc-pvdz", 0, "O 2s 2p, H 1s"),
    "O₂, triplet": ("O 0 0 0; O 0 0 1.21", "cc-pvdz", 2, "O 2s 2p"),
    "Benzene, 6-31G": (benzene(), "6-31g", 0, "C 2pz"),
    "FeO, quintet, def2-SVP": ("Fe 0 0 0; O 0 0 1.62", "def2-svp", 4, "Fe 3d 4s, O 2p"),
}
records = Records(RESULTS / "casscf.jsonl", threads=1)


def optimisers():
    """In one process, after the mean field. Set OMP_NUM_THREADS=1, for the solver inside PySCF."""
    warnings.simplefilter("ignore")
    lib.num_threads(1)
    for name, (atoms, basis, spin, active) in CASES.items():
        field = scf.RHF(gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)).newton().run().undo_soscf()
        options = {"active": active, "search": False, "threads": 1}
        first = nomagic.solve(field, 1, **options)
        started = time.perf_counter()
        ours = nomagic.solve(field, SIZE, optimize_orbitals=True, **options)
        seconds = time.perf_counter() - started

        occupied = np.hstack([first.problem.arrays["core_orbitals"], first.problem.arrays["active_orbitals"][0]])
        rest = field.mo_coeff @ null_space(occupied.T @ field.get_ovlp() @ field.mo_coeff)
        electrons, size = (first.properties[key] for key in ("active_electrons", "active_orbitals"))
        theirs = mcscf.CASSCF(field, size, electrons).set(fcisolver=nomagic.FCISolver(SIZE, search=False))
        started = time.perf_counter()
        theirs.kernel(np.hstack([occupied, rest]))
        records.add(
            f"optimisers: {name}",
            space=[electrons, size],
            seconds=seconds,
            pyscf_seconds=time.perf_counter() - started,
            difference=1e3 * (ours.energy - theirs.e_tot),
            converged="yes" if ours.converged else "no",
            pyscf_converged="yes" if theirs.converged else "no",
        )


if __name__ == "__main__":
    run_parts(optimisers)
