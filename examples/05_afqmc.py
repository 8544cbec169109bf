"""How much does a nomagic trial help AFQMC on a stretched bond? Needs ipie, and takes a few minutes."""

import contextlib
import io
import tempfile

import h5py
import numpy as np
from ipie.analysis.extraction import extract_observable
from ipie.hamiltonians.utils import get_hamiltonian
from ipie.qmc.afqmc import AFQMC
from ipie.trial_wavefunction.noci import NOCI
from ipie.trial_wavefunction.single_det import SingleDet
from ipie.utils.io import read_wavefunction
from mpi4py import MPI
from pyscf import gto, mcscf, scf

import nomagic

ELECTRONS = (4, 4)


def afqmc(hamiltonian, trial, walkers):
    """The mean and its standard error, from eight bins after the first fifth of the run."""
    trial.half_rotate(hamiltonian, MPI.COMM_SELF)
    with contextlib.redirect_stdout(io.StringIO()):
        options = {"num_walkers": walkers, "num_blocks": 80, "num_steps_per_block": 25, "timestep": 0.01, "seed": 1}
        AFQMC.build(ELECTRONS, hamiltonian, trial, verbose=False, **options).run(verbose=False)
    bins = extract_observable("estimates.0.h5", "energy")["ETotal"].to_numpy()[-64:].reshape(8, 8).mean(axis=1)
    return bins.mean(), bins.std(ddof=1) / np.sqrt(len(bins))


mf = scf.RHF(gto.M(atom="H 0 0 0; F 0 0 2.0", basis="6-31g", verbose=0)).run()
exact = mcscf.CASCI(mf, 10, ELECTRONS).kernel()[0]
calc = nomagic.NOMAGIC(mf, ndet=8, frozen=1).run()

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    nomagic.export(calc.result, "ipie", "trial.h5")
    hamiltonian = get_hamiltonian("trial.h5", None)
    (coefficients, spins), _ = read_wavefunction("trial.h5")
    ours = NOCI((coefficients, np.concatenate(spins, axis=2)), ELECTRONS, hamiltonian.nbasis)
    with h5py.File("trial.h5") as file:
        ours.G = file["rdm1"][()]
    # The exported basis is the mean field's active orbitals, so its determinant fills the first of them.
    mean_field = SingleDet(np.tile(np.eye(10)[:, :4], 2), ELECTRONS, hamiltonian.nbasis)

    for name, trial, variational, walkers in (("RHF", mean_field, mf.e_tot, 200), ("nomagic", ours, calc.e_tot, 16)):
        energy, error = afqmc(hamiltonian, trial, walkers)
        print(f"{name:8} trial {1e3 * (variational - exact):6.1f} mHa above FCI;", end=" ")
        print(f"AFQMC with {walkers} walkers {1e3 * (energy - exact):+.1f} ± {1e3 * error:.1f} mHa")
