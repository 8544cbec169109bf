"""What the adapter relies on in ipie. A failure here says that ipie has changed."""

import numpy as np
import pytest
from ipie.propagation.phaseless_generic import PhaselessGeneric
from ipie.qmc.comm import FakeComm
from ipie.walkers.pop_controller import PopController
from mpi4py import MPI
from truth import H4, mean_field, mo_integrals

import nomagic
from nomagic.monte_carlo.adapter import BatchedPropagator, OneProcess, RestrictedWalkers, seeded


def test_the_batched_step_is_ipies_step():
    system = nomagic.Fermions(*mo_integrals(mean_field(f"{H4}; He 1 1 0")), (3, 2), 0.7)
    trial = nomagic.AFQMCTrial(nomagic.solve(system, 3, rounds=0, relax=False))
    plain = trial.walkers(6)
    batched = RestrictedWalkers(plain.phia, plain.weight, plain.hybrid_energy)
    for kind, walkers in ((PhaselessGeneric, plain), (BatchedPropagator, batched)):
        propagator = kind(0.02)
        propagator.build(trial.hamiltonian, trial)
        with seeded(0):
            for _ in range(4):
                propagator.propagate_walkers(walkers, trial.hamiltonian, trial, 0.0)
                walkers.orthogonalise()
    assert batched.weight == pytest.approx(plain.weight)
    assert trial.local_energies(batched) == pytest.approx(trial.local_energies(plain))


def controlled(communicator):
    """Three of six walkers have no weight. Each one's orbitals and hybrid energy are filled with its own label."""
    labels = np.arange(6) * (1 + 1j)
    walkers = RestrictedWalkers(labels[:, None, None] * np.ones((3, 2)), np.array([0.0, 1, 0, 2, 3, 0]), labels)
    with seeded(0):
        PopController(6, 10, communicator).pop_control(walkers, communicator)
    assert (walkers.phia == walkers.hybrid_energy[:, None, None]).all()
    return list(zip(walkers.hybrid_energy.imag, walkers.weight, strict=True))


def test_one_process_clones_walkers_as_mpi_does():
    clones = controlled(OneProcess())
    assert sorted(clones) == [(1, 0.5), (1, 0.5), (3, 1), (3, 1), (4, 1.5), (4, 1.5)]
    assert clones == controlled(MPI.COMM_SELF)


def test_ipies_serial_communicator_still_needs_mending():
    assert controlled(FakeComm()) != controlled(MPI.COMM_SELF)
