import numpy as np
import pytest
from hypothesis import given, strategies as st
from pyscf import fci
from scipy.stats import ortho_group
from truth import (
    apply_hamiltonian,
    determinant_vector,
    directional_derivative,
    random_integrals,
    slow_determinant_pair,
    squared,
    state_vector,
)

from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction
from nomagic.ansatz.determinants.kernels import choice
from nomagic.ansatz.determinants.kernels.blocks import KetRotations
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads
from nomagic.solver.assembly import Assembly

SHAPES = [
    (1, (1, 0)),
    (1, (1, 1)),
    (3, (3, 3)),
    (4, (2, 0)),
    (4, (0, 2)),
    (5, (5, 2)),
    (6, (3, 2)),
    (9, (1, 1)),
    (8, (6, 1)),
]
SMALL = [1e-2, 3e-3, 1e-3, 1e-4, 1e-6, 1e-8, 1e-11, 1e-14, 0.0]


def make_integrals(rng, size, electrons, kind="restricted"):
    """Returns the integrals, and their three tensors for PySCF."""
    (h, same), (other_h, other_same) = random_integrals(rng, size), random_integrals(rng, size)
    if kind == "restricted":
        return Integrals(np.array([h, h]), DenseInteraction((same,)), electrons, 0.7), [same] * 3
    if kind == "unrestricted":
        tensors = (same, random_integrals(rng, size, exchange_symmetric=False)[1], other_same)
        return Integrals(np.array([h, other_h]), DenseInteraction(tensors), electrons, 0.7), tensors
    if kind == "sparse":
        kept = rng.random(same.shape) < 1.5 / size**2
        kept = kept | kept.swapaxes(0, 1) | kept.swapaxes(2, 3) | kept.transpose(1, 0, 3, 2)
        same = 4 * same * (kept | kept.transpose(2, 3, 0, 1))
        terms = SparseInteraction(size, np.argwhere(same), same[same != 0])
        return Integrals(np.array([h, other_h]), terms, electrons, 0.7), [same] * 3
    factors = [(f + f.swapaxes(1, 2)) / 4 for f in rng.normal(size=(2, 5, size, size))]
    tensors = [np.tensordot(factors[a], factors[b], axes=(0, 0)) for a, b in ((0, 0), (0, 1), (1, 1))]
    return Integrals(np.array([h, other_h]), FactoredInteraction(tuple(factors)), electrons, 0.7), tensors


def make_ansatz(rng, integrals, **options):
    return DeterminantAnsatz(integrals, rng.normal(size=(sum(integrals.electrons), integrals.size)), **options)


def columns(row, integrals):
    return [rows.T for rows in np.split(row.reshape(-1, integrals.size), integrals.electrons[:1])]


def vectors_of(rows, integrals, tensors):
    vectors = [determinant_vector(*columns(row, integrals)) for row in rows]
    applied = [
        apply_hamiltonian(integrals.one_body, tensors, integrals.electrons, v) + integrals.constant * v for v in vectors
    ]
    return np.reshape(vectors, (len(rows), -1)), np.reshape(applied, (len(rows), -1))


def pair_with_singular_values(rng, size, values):
    """Two determinants whose overlap has the given singular values for each spin."""
    bra, ket = [], []
    for cosines in map(np.array, values):
        n, basis = len(cosines), ortho_group.rvs(size, random_state=rng)
        mixing = [np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2)]
        bra.append(mixing[0] @ basis[:n])
        ket.append(mixing[1] @ (cosines[:, None] * basis[:n] + np.sqrt(1 - cosines[:, None] ** 2) * basis[n : 2 * n]))
    return np.array([np.concatenate(bra).ravel(), np.concatenate(ket).ravel()])


def check_against_ci_vectors(rng, integrals, tensors, rows):
    ansatz = make_ansatz(rng, integrals)
    vectors, applied = vectors_of(rows, integrals, tensors)
    elements = ansatz.bras(rows).elements(rows, gradient=True)
    np.testing.assert_allclose(elements.overlap, vectors @ vectors.T, rtol=0, atol=1e-10)
    np.testing.assert_allclose(elements.hamiltonian, vectors @ applied.T, rtol=0, atol=1e-10)
    shifted = applied - 0.3 * vectors
    np.testing.assert_allclose(squared(ansatz, rows, rows, 0.3), shifted @ shifted.T, rtol=0, atol=2e-9)

    of_h, of_s = rng.normal(size=(2, len(rows), len(rows)))
    direction = rng.normal(size=rows.shape) / np.sqrt(rows.size)

    def weighted(kets):
        moved = np.reshape([determinant_vector(*columns(row, integrals)) for row in kets], vectors.shape)
        return np.vdot(of_h, applied @ moved.T) + np.vdot(of_s, vectors @ moved.T)

    expected = directional_derivative(weighted, rows, direction)
    assert np.vdot(elements.gradient(of_h, of_s), direction) == pytest.approx(expected, abs=1e-9)


def check_densities(rng, size, electrons, rows):
    alpha, beta = (part.swapaxes(1, 2) for part in np.split(rows.reshape(len(rows), -1, size), electrons[:1], axis=1))
    coefficients = rng.normal(size=len(rows))
    coefficients /= np.linalg.norm(state_vector(coefficients, alpha, beta))
    vector, state = (
        state_vector(coefficients, alpha, beta),
        DeterminantWavefunction(coefficients, alpha, beta, np.eye(size)),
    )
    one, two = fci.direct_spin1.make_rdm12s(vector, size, electrons)
    np.testing.assert_allclose(state.rdm1s(), one, rtol=0, atol=1e-10)
    np.testing.assert_allclose(state.rdm2s(), two, rtol=0, atol=1e-10)
    np.testing.assert_allclose(state.ci_vector(), vector, rtol=0, atol=1e-12)
    assert state.spin_square() == pytest.approx(fci.spin_op.spin_square0(vector, size, electrons)[0], abs=1e-10)
    first = DeterminantWavefunction(np.ones(1), alpha[:1], beta[:1], np.eye(size))
    assert first.overlap(state) == pytest.approx(np.vdot(first.ci_vector(), vector), abs=1e-10)
    expected = fci.direct_spin1.trans_rdm1s(first.ci_vector(), vector, size, electrons)
    np.testing.assert_allclose(first.transition_rdm1s(state), np.swapaxes(expected, 1, 2), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "factored", "sparse"])
@pytest.mark.parametrize(("size", "electrons"), SHAPES)
def test_elements_and_gradients_of_random_determinants(size, electrons, kind):
    rng = np.random.default_rng(size)
    integrals, tensors = make_integrals(rng, size, electrons, kind)
    rows = make_ansatz(rng, integrals).normalize(rng.normal(size=(11, size * sum(electrons))))
    check_against_ci_vectors(rng, integrals, tensors, rows)
    check_densities(rng, size, electrons, rows)


@pytest.mark.parametrize("small", SMALL)
@pytest.mark.parametrize("counts", [(0, 0), (1, 0), (0, 2), (1, 1), (3, 0), (2, 1), (2, 2), (3, 3)])
def test_singular_pairs(counts, small):
    rng = np.random.default_rng(sum(counts))
    rows = pair_with_singular_values(rng, 6, [[small] * count + [0.8, 0.5, 0.9][count:] for count in counts])
    check_against_ci_vectors(rng, *make_integrals(rng, 6, (3, 3)), rows)
    check_densities(rng, 6, (3, 3), rows)


@pytest.mark.parametrize(
    ("kind", "size", "kets", "rotated", "expected"),
    [
        ("dense", 6, 1, False, None),
        ("sparse", 6, 1000, True, choice.SparsePairs),
        ("factored", 60, 1, False, choice.FactoredPairs),
        ("factored", 60, 1, True, None),
        ("factored", 60, 1000, False, None),
        ("factored", 12, 1, False, None),
    ],
)
def test_the_choice_of_a_kernel_without_frames(kind, size, kets, rotated, expected):
    two_body = {
        "dense": lambda: DenseInteraction((np.zeros((size,) * 4),)),
        "sparse": lambda: SparseInteraction(size, np.zeros((1, 4), dtype=int), np.ones(1)),
        "factored": lambda: FactoredInteraction((np.zeros((400, size, size)),)),
    }[kind]()
    integrals = Integrals(np.zeros((2, size, size)), two_body, (5, 5))
    kernel = choice.Kernel(size, (5, 5), integrals.frame_builder(), choice.frameless_pairs(integrals, 0.0))
    chosen = kernel.without_frames(kets, KetRotations(np.eye(2)[None], np.eye(2)[None], 5) if rotated else None)
    assert (chosen and type(chosen)) is expected


@pytest.fixture
def frameless(monkeypatch):
    """The routes that only large systems take by themselves."""
    monkeypatch.setattr(choice.Kernel, "without_frames", lambda self, kets, rotations: self.frameless)
    monkeypatch.setattr(choice, "_LARGEST_SPIN_FRAME", 0)


@pytest.mark.parametrize(("size", "electrons"), SHAPES)
def test_factors_and_spin_without_frames(size, electrons, frameless):
    rng = np.random.default_rng(size)
    integrals, tensors = make_integrals(rng, size, electrons, "factored")
    rows = make_ansatz(rng, integrals).normalize(rng.normal(size=(14, size * sum(electrons))))
    with using_threads(2):
        check_against_ci_vectors(rng, integrals, tensors, rows)
    check_densities(rng, size, electrons, rows)


@pytest.mark.parametrize("kind", ["factored", "sparse"])
@pytest.mark.parametrize("small", SMALL[::2])
@pytest.mark.parametrize("counts", [(1, 0), (0, 2), (2, 1), (3, 3)])
def test_singular_pairs_without_frames(counts, small, kind, frameless):
    rng = np.random.default_rng(sum(counts))
    rows = pair_with_singular_values(rng, 6, [[small] * count + [0.8, 0.5, 0.9][count:] for count in counts])
    check_against_ci_vectors(rng, *make_integrals(rng, 6, (3, 3), kind), rows)


@pytest.mark.parametrize("kind", ["factored", "sparse"])
@pytest.mark.parametrize("electrons", [(3, 2), (1, 3)])
def test_a_spin_penalty_without_frames(kind, electrons, frameless):
    rng = np.random.default_rng(0)
    ansatz = make_ansatz(rng, make_integrals(rng, 6, electrons, kind)[0], spin_penalty=0.4)
    rows, weights = ansatz.normalize(rng.normal(size=(5, 6 * sum(electrons)))), rng.normal(size=(2, 5, 5))
    direct = ansatz.bras(rows).elements(rows, gradient=True)
    ansatz.kernel.frameless = None
    framed = ansatz.bras(rows).elements(rows, gradient=True)
    np.testing.assert_allclose(direct.hamiltonian, framed.hamiltonian, atol=1e-11)
    np.testing.assert_allclose(direct.gradient(*weights), framed.gradient(*weights), atol=1e-9)


@pytest.mark.parametrize("work", [0.0, 1e9])
def test_diagonal_elements_are_those_of_the_whole_matrix(work):
    rng = np.random.default_rng(0)
    ansatz = make_ansatz(rng, make_integrals(rng, 5, (2, 2))[0])
    rows, weights, ansatz.pair_work = ansatz.normalize(rng.normal(size=(3, 20))), rng.normal(size=(2, 3)), work
    with using_threads(2):
        diagonal, whole = Assembly.of(ansatz).diagonal_elements(rows), ansatz.bras(rows).elements(rows, gradient=True)
    np.testing.assert_allclose(diagonal.hamiltonian, whole.hamiltonian.diagonal())
    np.testing.assert_allclose(diagonal.gradient(*weights), whole.gradient(*map(np.diag, weights)), atol=1e-12)


@given(
    st.lists(st.sampled_from([*SMALL, 3e-5, 0.01, 0.04, 0.06, 0.5, 1.0]), min_size=1, max_size=8), st.integers(0, 99)
)
def test_any_mixture_of_singular_values(values, seed):
    rng, spins = np.random.default_rng(seed), (values[:4], values[4:])
    electrons, rows = (len(spins[0]), len(spins[1])), pair_with_singular_values(rng, 8, spins)
    check_against_ci_vectors(rng, *make_integrals(rng, 8, electrons), rows)
    check_densities(rng, 8, electrons, rows)


def test_orthogonal_determinants_give_the_slater_condon_rules():
    rng = np.random.default_rng(0)
    rows = np.array([np.eye(8)[[*rng.permutation(8)[:4], *rng.permutation(8)[:4]]].ravel() for _ in range(12)])
    rows[:2] = [np.eye(8)[[0, 1, 2, 3] * 2].ravel(), np.eye(8)[[4, 5, 6, 7] * 2].ravel()]
    check_against_ci_vectors(rng, *make_integrals(rng, 8, (4, 4)), rows)


def test_the_slow_twin_agrees_beyond_the_reach_of_ci_vectors():
    rng = np.random.default_rng(0)
    integrals, tensors = make_integrals(rng, 21, (8, 7))
    ansatz = make_ansatz(rng, integrals)
    rows = ansatz.normalize(ansatz.start(rng) + 0.05 * rng.normal(size=(3, 21 * 15)))
    elements = ansatz.bras(rows[:1]).elements(rows)
    for ket, row in enumerate(rows):
        s, h = slow_determinant_pair(
            integrals.one_body[0], tensors[0], columns(rows[0], integrals), columns(row, integrals)
        )
        assert (elements.overlap[0, ket], elements.hamiltonian[0, ket]) == pytest.approx((s, h + 0.7 * s), abs=1e-11)


def test_threads_kept_frames_and_a_memory_limit_change_nothing():
    rng = np.random.default_rng(0)
    ansatz = make_ansatz(rng, make_integrals(rng, 12, (4, 3))[0])
    rows, weights = ansatz.normalize(rng.normal(size=(60, 84))), rng.normal(size=(2, 60, 60))

    def outcome(bras):
        elements = bras.elements(rows, gradient=True)
        return np.hstack([elements.hamiltonian, elements.gradient(*weights), squared(ansatz, rows[:9], rows, 0).T])

    expected, bras = outcome(ansatz.bras(rows)), ansatz.bras(rows)
    with using_threads(3):
        for _ in range(2):
            np.testing.assert_allclose(outcome(bras), expected, rtol=0, atol=1e-11)
    with using_spare_memory(4e5):
        np.testing.assert_allclose(outcome(ansatz.bras(rows)), expected, rtol=0, atol=1e-11)


def test_the_spin_penalty_adds_the_spin_contamination():
    rng = np.random.default_rng(0)
    ansatz = make_ansatz(rng, make_integrals(rng, 5, (3, 2))[0], spin_penalty=2.0)
    rows = ansatz.normalize(rng.normal(size=(4, 25)))
    vectors = [determinant_vector(*(part.T for part in np.split(row.reshape(5, 5), [3]))) for row in rows]
    contamination = [
        [np.vdot(bra, fci.spin_op.contract_ss(ket, 5, (3, 2)) - 0.75 * ket) for ket in vectors] for bra in vectors
    ]
    with_penalty, without = (one.bras(rows).elements(rows).hamiltonian for one in (ansatz, ansatz.unsteered))
    np.testing.assert_allclose(with_penalty - without, 2 * np.array(contamination), atol=1e-10)
