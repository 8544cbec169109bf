import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from truth import dense_sites, directional_derivative, product_vector, squared

import nomagic
from nomagic import SiteOperator, models
from nomagic.ansatz.products.circuit import compile_circuit
from nomagic.ansatz.products.sites import Sites
from nomagic.runtime.threads import using_threads

pytestmark = pytest.mark.usefixtures("no_search", "no_exact")

DIMENSIONS = st.lists(st.integers(1, 3), min_size=1, max_size=4)


def random_array(rng, shape, is_complex):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape) if is_complex else rng.normal(size=shape)


def hermitian_terms(rng, dimensions, is_complex):
    terms = [(0.4, {})]
    for _ in range(5):
        sites = rng.permutation(len(dimensions))[: rng.integers(1, 4)]
        value = random_array(rng, (), is_complex) / 2
        factors = {int(site): random_array(rng, (dimensions[site],) * 2, is_complex) for site in sites}
        terms += [(value, factors), (np.conj(value), {site: matrix.conj().T for site, matrix in factors.items()})]
    return terms


@given(DIMENSIONS, st.booleans(), st.integers(0, 999))
def test_elements_gradients_and_variance(dimensions, is_complex, seed):
    rng = np.random.default_rng(seed)
    terms = hermitian_terms(rng, dimensions, is_complex)
    ansatz, matrix = (
        Sites(SiteOperator(dimensions, terms, complex_components=is_complex)).ansatz(),
        dense_sites(dimensions, terms),
    )
    rows = ansatz.normalize(random_array(rng, (11, sum(dimensions)), is_complex))
    for row in rows[:5]:  # basis states, whose overlaps on a site are exactly zero
        row[:] = np.concatenate([np.eye(size)[rng.integers(size)] for size in dimensions])
    bras = np.array([product_vector(row, dimensions) for row in rows]).conj()
    elements = ansatz.bras(rows).elements(rows, gradient=True)
    np.testing.assert_allclose(elements.overlap, bras @ bras.conj().T, atol=1e-12)
    np.testing.assert_allclose(elements.hamiltonian, bras @ matrix @ bras.conj().T, atol=1e-10)
    shifted = bras @ (matrix - 0.3 * np.eye(len(matrix)))
    np.testing.assert_allclose(squared(ansatz, rows, rows, 0.3), shifted @ shifted.conj().T, atol=1e-9)
    of_h, of_s = random_array(rng, (2, 11, 11), is_complex)
    direction = random_array(rng, rows.shape, is_complex)

    def weighted(moved):
        kets = np.array([product_vector(row, dimensions) for row in moved]).T
        return (of_h * (bras @ matrix @ kets) + of_s * (bras @ kets)).sum()

    assert (elements.gradient(of_h, of_s) * direction).sum() == pytest.approx(
        directional_derivative(weighted, rows, direction), abs=1e-7
    )


@pytest.mark.parametrize("method", ["grow", "evolve"])
@settings(max_examples=10)
@given(DIMENSIONS.filter(lambda sizes: np.prod(sizes) <= 18), st.booleans(), st.integers(0, 999))
def test_random_operators_reach_dense_diagonalisation(method, dimensions, is_complex, seed):
    terms = hermitian_terms(np.random.default_rng(seed), dimensions, is_complex)
    matrix = dense_sites(dimensions, terms)
    result = nomagic.solve(SiteOperator(dimensions, terms), 20, seed, method=method, time_steps=8)
    assert -1e-9 < result.energy - np.linalg.eigvalsh(matrix)[0] < 1e-6
    vector = result.wavefunction.vector()
    assert (np.vdot(vector, vector), np.vdot(vector, matrix @ vector)) == pytest.approx((1, result.energy), abs=1e-9)


def test_expectation_values_and_overlaps():
    rng, dimensions = np.random.default_rng(0), [2, 3, 2]
    first, second = (
        nomagic.solve(SiteOperator(dimensions, hermitian_terms(rng, dimensions, kind)), 2).wavefunction
        for kind in (False, True)
    )
    observable = [(0.5j, {0: random_array(rng, (2, 2), True), 1: random_array(rng, (3, 3), False)})]
    expected = np.vdot(first.vector(), dense_sites(dimensions, observable) @ first.vector())
    assert first.expectation(SiteOperator(dimensions, observable)) == pytest.approx(expected)
    assert second.overlap(first) == pytest.approx(np.vdot(second.vector(), first.vector()))
    with pytest.raises(nomagic.InputError, match="sites"):
        first.expectation(SiteOperator(3, [(1, {0: "Z"})]))


def test_components_are_real_unless_the_operator_is_not():
    assert SiteOperator(2, [(1, {0: "Y", 1: "Y"})]).dtype is float
    assert SiteOperator(2, [(1, {0: "Y", 1: "X"})]).dtype is complex


def test_a_circuit_grows_with_sites_plus_terms():
    rings = [models.transverse_ising(models.chain(sites, periodic=True)) for sites in (100, 1000)]
    short, long = (len(compile_circuit(ring.sum, ring.dimensions, False).steps) for ring in rings)
    assert long < 11 * short


def test_a_thousand_sites_stay_between_the_mean_field_and_the_exact_energy():
    operator = models.transverse_ising(models.chain(1000, periodic=True))
    with using_threads(2):
        result = nomagic.solve(operator, 3, rounds=0, max_iterations=40)
    assert -2 / np.sin(np.pi / 2000) < result.energy < -1250
    assert result.wavefunction.expectation(operator) == pytest.approx(result.energy, abs=1e-7)
    with pytest.raises(nomagic.InputError, match="dense vector"):
        result.wavefunction.vector()


def test_a_string_joins_states_whose_overlap_underflows():
    ansatz = Sites(SiteOperator(1200, [(1.0, dict.fromkeys(range(1200), "X"))])).ansatz()
    rows = ansatz.normalize(np.array([[1, 0.01] * 1200, [0.01, 1] * 1200]))
    elements = ansatz.bras(rows).elements(rows)
    np.testing.assert_allclose([elements.overlap, elements.hamiltonian], [np.eye(2), np.eye(2)[::-1]], atol=1e-12)


def test_adjoints_that_match_only_as_a_sum_are_hermitian():
    raising = np.array([[0, 1], [0, 0]])
    terms = [(1, {0: raising, 1: "Z"}), (0.5, {0: "X", 1: "Z"}), (-0.5j, {0: "Y", 1: "Z"})]
    assert nomagic.solve(SiteOperator(2, terms), 2).energy == pytest.approx(-1)


@pytest.mark.parametrize(
    ("sites", "terms", "cause"),
    [
        (2, [(1j, {0: "Z"})], "not Hermitian"),
        (2, [(1j, {})], "not Hermitian"),
        (2, [(1, {0: [[0, 1], [0, 0]], 1: "X"})], "not Hermitian"),
        (900, [(1, {0: "Z"}), (1j, dict.fromkeys(range(900), "Z"))], "not Hermitian"),
        (2, [(1, [(0, "X"), (0, "Y")])], "not Hermitian"),
        (2, [(np.inf, {0: "Z"})], "not finite"),
        (2, [(1, {2: "Z"})], "site 2"),
        (2, [(1, {0: np.eye(3)})], "2 x 2"),
        (2, ["Z0"], "not of the form"),
        (10**9, [], "limit"),
    ],
)
def test_refusals(sites, terms, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.solve(SiteOperator(sites, terms), 2)


def test_openfermion():
    from openfermion import QubitOperator, get_sparse_operator

    from nomagic.io.pauli import parse_pauli

    operator = (
        QubitOperator("X0 Y2", 0.7) + QubitOperator("Z0", 0.5 + 0j) + QubitOperator("Z1 Z2", -1) + QubitOperator("", 2)
    )
    operator += QubitOperator("X1", 0.3)
    matrix = get_sparse_operator(operator).toarray()
    for form in (operator, parse_pauli(str(operator), "printed")):
        vector = nomagic.solve(form, 8).wavefunction.vector()
        assert np.vdot(vector, matrix @ vector) == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-7)


def test_qiskit_counts_its_qubits_from_the_right():
    from qiskit.quantum_info import SparsePauliOp, Statevector

    operator = SparsePauliOp(["IIZ", "YXI", "ZII", "IZX", "III"], [5, 0.7, -0.4, 0.3, 1])
    result = nomagic.solve(operator, 8)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(operator.to_matrix())[0], abs=1e-7)
    assert result.wavefunction.expectation(SiteOperator(3, [(1, {0: "Z"})])) < -0.99
    assert Statevector(result.wavefunction.vector()).reverse_qargs().expectation_value(operator) == pytest.approx(
        result.energy
    )
