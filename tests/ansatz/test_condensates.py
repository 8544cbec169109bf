import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from truth import dense_bosons, directional_derivative

import nomagic
from nomagic.ansatz.condensates.wavefunction import CondensateWavefunction

pytestmark = pytest.mark.usefixtures("no_search", "no_exact")

SYSTEMS = (st.integers(1, 3), st.integers(1, 4), st.booleans(), st.integers(0, 999))


def random_terms(rng, size, is_complex):
    one, two = (rng.normal(size=(size,) * rank) + 1j * is_complex * rng.normal(size=(size,) * rank) for rank in (2, 4))
    return (one + one.conj().T) / 2, (two + two.transpose(1, 0, 3, 2).conj()) / 4


@given(*SYSTEMS)
def test_elements_and_gradients(size, particles, is_complex, seed):
    rng = np.random.default_rng(seed)
    one, two = random_terms(rng, size, is_complex)
    ansatz, matrix = nomagic.Bosons(one, two, particles).ansatz(), dense_bosons(one, two, particles)
    rows = ansatz.normalize(np.vstack([np.eye(size), rng.normal(size=(3, size)) + 1j * rng.normal(size=(3, size))]))

    def vectors(orbitals):
        return np.array([CondensateWavefunction(np.ones(1), row[None], particles).vector() for row in orbitals])

    bras, elements = vectors(rows).conj(), ansatz.bras(rows).elements(rows, gradient=True)
    np.testing.assert_allclose(elements.overlap, bras @ bras.conj().T, atol=1e-12)
    np.testing.assert_allclose(elements.hamiltonian, bras @ matrix @ bras.conj().T, atol=1e-10)
    (of_h, of_s), direction = rng.normal(size=(2, len(rows), len(rows))), rng.normal(size=rows.shape)
    expected = directional_derivative(
        lambda kets: ((of_h.T @ bras @ matrix + of_s.T @ bras) * vectors(kets)).sum(), rows, direction
    )
    assert (elements.gradient(of_h, of_s) * direction).sum() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["grow", "evolve"])
@settings(max_examples=10)
@given(*SYSTEMS)
def test_random_hamiltonians_reach_dense_diagonalisation(method, size, particles, is_complex, seed):
    one, two = random_terms(np.random.default_rng(seed), size, is_complex)
    matrix = dense_bosons(one, two, particles)
    result = nomagic.solve(nomagic.Bosons(one, two, particles), 16, seed, method=method, time_steps=8)
    assert -1e-9 < result.energy - np.linalg.eigvalsh(matrix)[0] < 1e-6
    state, vector = result.wavefunction, result.wavefunction.vector()
    assert (state.overlap(state), state.expectation(one, two)) == pytest.approx((1, result.energy), abs=1e-8)
    assert (state.rdm1() * one).sum() == pytest.approx(
        np.vdot(vector, dense_bosons(one, 0 * two, particles) @ vector), abs=1e-8
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 1], [0, 0]], None, 2), "not Hermitian"),
        ((np.eye(2), {(0, 1, 0, 1): 1.0}, 2), "not Hermitian"),
        ((np.eye(2), {(0, 0, 0, 2): 1.0}, 2), "four orbitals"),
        ((np.eye(2), {(0, 0, 0, 0): np.nan}, 2), "not finite"),
        ((np.eye(2), None, 0), "particles"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.Bosons(*arguments)
