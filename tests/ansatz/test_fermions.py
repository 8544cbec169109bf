import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from pyscf import ao2mo, fci
from scipy.stats import ortho_group
from truth import LIH, dense_fermions, exact_energy, mean_field, mo_integrals, random_integrals

import nomagic

pytestmark = [
    pytest.mark.usefixtures("no_search", "no_exact"),
    pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning"),
]


@settings(max_examples=12)
@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 2), st.integers(0, 999))
def test_random_hamiltonians_reach_dense_diagonalisation(size, alpha, beta, seed):
    electrons = (min(alpha, size), min(beta, size))
    one, two = random_integrals(np.random.default_rng(seed), size)
    exact = np.linalg.eigvalsh(dense_fermions(one, two, electrons))[0]
    assert -1e-9 < nomagic.solve(nomagic.Fermions(one, two, electrons), 40, seed).energy - exact < 1e-6


def test_the_start_is_the_mean_field_in_any_basis():
    mf = mean_field(LIH)
    one, two = mo_integrals(mf, mf.mo_coeff @ ortho_group.rvs(6, random_state=0))
    for packing in (1, 4, 8):
        system = nomagic.Fermions(one, ao2mo.restore(packing, two, 6), 4, mf.energy_nuc())
        assert system.reference_energy == pytest.approx(mf.e_tot, abs=1e-6)
    assert nomagic.solve(system, 30).energy == pytest.approx(exact_energy(LIH), abs=1e-6)


def test_integrals_without_the_symmetry_of_real_orbitals(tmp_path):
    rng = np.random.default_rng(0)
    one, two = random_integrals(rng, 3)[0], rng.normal(size=(3,) * 4)
    two = two + two.transpose(1, 0, 3, 2)
    two = two + two.transpose(2, 3, 0, 1)
    absorbed = fci.direct_nosym.absorb_h1e(one, two, 3, (2, 1), 0.5)
    matrix = [fci.direct_nosym.contract_2e(absorbed, unit.reshape(3, 3), 3, (2, 1)).ravel() for unit in np.eye(9)]
    result = nomagic.solve(nomagic.Fermions(one, two, (2, 1)), 9)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)
    assert result.wavefunction.expectation(one, two) == pytest.approx(result.energy, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.triu(np.ones((2, 2))), np.zeros((2,) * 4), 2), "not Hermitian"),
        ((np.eye(2), np.arange(16).reshape((2,) * 4), 2), "not Hermitian"),
        ((np.eye(2) * np.nan, np.zeros((2,) * 4), 2), "not finite"),
        ((np.array([[0, 1j], [-1j, 0]]), np.zeros((2,) * 4), 2), "complex"),
        ((np.eye(2), np.zeros((3,) * 4), 2), "shape"),
        ((np.eye(2), np.zeros((2,) * 4), (3, 0)), "electrons"),
        ((np.eye(2), np.zeros((2,) * 4), 1.5), "whole number"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.Fermions(*arguments)
