"""The trial's elements against explicit CI vectors and ipie's own classes."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, strategies as st
from ipie.estimators.energy import local_energy
from ipie.qmc.afqmc import AFQMC
from ipie.systems.generic import Generic
from ipie.trial_wavefunction.noci import NOCI
from ipie.utils.mpi import MPIHandler
from ipie.walkers.uhf_walkers import UHFWalkers, UHFWalkersNOCI
from pyscf import fci
from truth import H4, dense_fermions, determinant_vector, mean_field, mo_integrals, spin_basis, state_vector

import nomagic
from nomagic.monte_carlo.guide import Guide
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads

pytestmark = pytest.mark.usefixtures("no_search")

SIZE = 5


@cache
def integrals():
    return mo_integrals(mean_field(f"{H4}; He 1 1 0"))


@cache
def solved(electrons, **options):
    return nomagic.solve(nomagic.Fermions(*integrals(), electrons, 0.7), 3, rounds=0, relax=False, **options)


def with_determinants(electrons, alpha, beta, coefficients):
    state = replace(solved(electrons).wavefunction, alpha=alpha, beta=beta, coefficients=coefficients)
    return replace(solved(electrons), wavefunctions=(state,), properties={})


def walkers_of(alpha, beta, kind=UHFWalkers):
    counts = alpha.shape[2], beta.shape[2]
    walkers = kind(np.zeros((SIZE, sum(counts))), *counts, SIZE, len(alpha), MPIHandler())
    walkers.phia, walkers.phib = alpha.astype(complex), beta.astype(complex)
    return walkers


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def elements(trial, walkers):
    overlap = trial.calc_greens_function(walkers)
    assert trial.calc_overlap(walkers) == pytest.approx(overlap, rel=1e-9)
    bias = trial.calc_force_bias(trial.hamiltonian, walkers, None)
    return overlap, bias, local_energy(Generic(trial.nelec), trial.hamiltonian, walkers, trial)[:, 0]


def explicit(vector, trial, walkers):
    electrons = trial.nelec
    kets = np.array([determinant_vector(a, b).ravel() for a, b in zip(walkers.phia, walkers.phib, strict=True)])
    overlap, factors = kets @ vector.ravel(), trial.hamiltonian.chol.T.reshape(-1, SIZE, SIZE)
    moved = np.array([fci.direct_spin1.contract_1e(chol.copy(), vector, SIZE, electrons).ravel() for chol in factors])
    energy = kets @ dense_fermions(*integrals(), electrons) @ vector.ravel() / overlap + 0.7
    return overlap, kets @ moved.T / overlap[:, None], energy


@given(st.sampled_from([(2, 2), (3, 1), (2, 0), (5, 3)]), st.integers(1, 5), st.integers(1, 11), st.integers(0, 99))
def test_random_walkers(electrons, determinants, count, seed):
    rng = np.random.default_rng(seed)
    spins = [np.linalg.qr(rng.normal(size=(determinants, SIZE, n)))[0] for n in electrons]
    coefficients = rng.normal(size=determinants)
    trial = nomagic.AFQMCTrial(with_determinants(electrons, *spins, coefficients))
    walkers = walkers_of(*(10.0 ** rng.integers(-3, 3) * random_complex(rng, count, SIZE, n) for n in electrons))
    expected = explicit(state_vector(coefficients, *spins), trial, walkers)
    for ours, theirs in zip(elements(trial, walkers), expected, strict=True):
        assert abs(ours - theirs).max() < 1e-8 * abs(theirs).max()


@pytest.mark.parametrize("nudge", [0.0, 1e-12, 1e-7, 1e-5, 1e-3])
def test_walkers_that_are_orthogonal_to_some_determinants(nudge):
    rng, unit = np.random.default_rng(1), np.eye(SIZE)
    strings = [(0, 1), (0, 2), (2, 3), (1, 4)]
    alpha, beta = (np.array([unit[:, pair[spin]] for pair in product(strings, repeat=2)]) for spin in (0, 1))
    coefficients = 1 + rng.random(len(alpha))
    trial = nomagic.AFQMCTrial(with_determinants((2, 2), alpha, beta, coefficients))
    walkers = walkers_of(*(spin + nudge * random_complex(rng, *spin.shape) for spin in (alpha, beta)))
    expected = explicit(state_vector(coefficients, alpha, beta), trial, walkers)
    for ours, theirs in zip(elements(trial, walkers), expected, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-8)


def test_against_ipies_noci_with_threads_and_without_kept_frames():
    rng, result = np.random.default_rng(2), solved((3, 2))
    state, spins = result.wavefunction, [random_complex(rng, 9, SIZE, n) for n in (3, 2)]
    with using_threads(2), using_spare_memory(0):
        trial = nomagic.AFQMCTrial(result)
        ours = elements(trial, walkers_of(*spins))
    theirs = NOCI((state.coefficients, np.concatenate([state.alpha, state.beta], axis=2)), (3, 2), SIZE)
    theirs.half_rotate(trial.hamiltonian, MPIHandler().scomm)
    walkers = walkers_of(*spins, UHFWalkersNOCI)
    walkers.build(theirs)
    assert ours[0] == pytest.approx(theirs.calc_overlap(walkers))
    assert ours[1] == pytest.approx(theirs.calc_force_bias(trial.hamiltonian, walkers))
    assert ours[2] == pytest.approx(local_energy(Generic((3, 2)), trial.hamiltonian, walkers, theirs)[:, 0], abs=2e-3)


@pytest.mark.parametrize(
    ("electrons", "multiplicity"), [((2, 2), 1), ((2, 2), 3), ((2, 2), 5), ((3, 2), 4), ((2, 3), 2)]
)
def test_restricted_walkers_see_the_projected_state(electrons, multiplicity):
    result = solved(electrons, project_spin=True, multiplicity=multiplicity)
    trial, rng = nomagic.AFQMCTrial(result), np.random.default_rng(3)
    vector = replace(result.wavefunction, excess=multiplicity - 1).ci_vector()
    assert np.linalg.norm(vector.ravel() @ spin_basis(SIZE, trial.nelec, multiplicity)) == pytest.approx(1)
    orbitals = random_complex(rng, 5, SIZE, trial.nalpha)
    walkers = walkers_of(orbitals, orbitals[:, :, : trial.nbeta])
    (overlap, bias, energy), expected = elements(trial, walkers), explicit(vector, trial, walkers)
    assert overlap / overlap[0] == pytest.approx(expected[0] / expected[0][0])
    assert bias == pytest.approx(expected[1], abs=1e-8)
    assert energy == pytest.approx(expected[2])
    if trial.nbeta:
        with pytest.raises(nomagic.InputError, match="restricted walkers"):
            trial.calc_overlap(walkers_of(orbitals, random_complex(rng, 5, SIZE, trial.nbeta)))


def test_merging_spin_flipped_images_changes_nothing_for_closed_shells():
    guide, orbitals = Guide.of(solved((2, 2), sector="even")), random_complex(np.random.default_rng(4), 3, SIZE, 2)
    merged = guide.for_restricted_walkers()
    assert len(merged.rows) <= len(guide.rows) / 2
    for ours, whole in zip(*(trial.elements().energy(orbitals, orbitals) for trial in (merged, guide)), strict=True):
        assert ours == pytest.approx(whole)


def test_ipies_own_driver_takes_the_trial(tmp_path, monkeypatch):
    from ipie.analysis.extraction import extract_observable

    monkeypatch.chdir(tmp_path)
    result = nomagic.NOMAGIC(mean_field("H 0 0 0; H 0 0 1.5"), 4).run()
    trial, options = nomagic.AFQMCTrial(result), {"num_walkers": 4, "num_blocks": 2, "seed": 1, "verbose": False}
    AFQMC.build(trial.nelec, trial.hamiltonian, trial, walkers=trial.walkers(4), **options).run(verbose=False)
    assert extract_observable("estimates.0.h5", "energy")["ETotal"].to_numpy() == pytest.approx(result.e_tot, abs=1e-5)
    with pytest.raises(nomagic.InputError, match="not the Hamiltonian"):
        trial.half_rotate(nomagic.AFQMCTrial(solved((2, 2))).hamiltonian)
