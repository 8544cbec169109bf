"""Exact diagonalisation and compression, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from pyscf.fci import addons, direct_nosym, direct_uhf, spin_op
from scipy import sparse
from truth import (
    dense_bosons,
    dense_fermions,
    dense_sites,
    directional_derivative,
    levels_of_spin,
    magnet,
    random_integrals,
)

import nomagic
from nomagic import Bosons, Fermions, SiteOperator, models
from nomagic.ansatz.determinants.exact.spin_functions import build_spin_functions
from nomagic.ansatz.determinants.exact.strings import build_transformation, list_strings
from nomagic.ansatz.determinants.spin.rotations import multiplet_count
from nomagic.ansatz.products.operator import PAULI
from nomagic.ansatz.products.sites import Sites
from nomagic.solver.exact.davidson import lowest_eigenpairs
from nomagic.solver.exact.space import SparseSpace
from nomagic.solver.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")
SEEDS = st.integers(0, 10_000)


class PlainSpace(SparseSpace):
    permutation = factorise = None


def matrix_of(operator):
    terms = operator.sum
    listed = [(value, {site: terms.matrices[at] for site, at in term}) for term, value in terms.terms.items()]
    return dense_sites(operator.dimensions, listed)


def assert_true_states(result, matrix, vectors, levels, accuracy):
    """Each energy is that of its vector, and lies within the accuracy of the exact level, which is the estimate."""
    assert result.solved_exactly and result.converged
    vectors = np.array([np.ravel(vector) for vector in vectors])
    assert vectors.conj() @ vectors.T == pytest.approx(np.eye(len(vectors)), abs=1e-9)
    assert np.einsum("kp,pq,kq->k", vectors.conj(), matrix, vectors).real == pytest.approx(result.energies, abs=1e-9)
    for energy, estimate, level in zip(result.energies, result.extrapolations, levels, strict=False):
        assert abs(estimate.energy - level) <= estimate.error < 1e-6
        assert -1e-9 < energy - level <= accuracy


@pytest.mark.parametrize(("size", "electrons"), [(1, (1, 0)), (4, (2, 2)), (5, (1, 3)), (5, (4, 3)), (6, (3, 3))])
def test_spin_functions_are_an_orthonormal_basis_of_each_spin(size, electrons):
    total = 0
    for multiplicity in range(abs(electrons[0] - electrons[1]) + 1, size + 2, 2):
        basis = build_spin_functions(size, electrons, multiplicity).matrix.toarray()
        assert basis.T @ basis == pytest.approx(np.eye(multiplet_count(size, sum(electrons), multiplicity)))
        for column in basis.T:
            squared = spin_op.contract_ss(column.copy(), size, electrons).ravel()
            assert squared == pytest.approx((multiplicity**2 - 1) / 4 * column)
        total += basis.shape[1]
    assert total == len(basis)


@given(SEEDS, st.integers(1, 12), st.integers(1, 3), st.booleans())
@settings(max_examples=12)
def test_davidson_finds_every_partner_though_the_diagonal_misleads(seed, count, copies, is_complex):
    rng = np.random.default_rng(seed)
    part = sparse.random_array((200, 200), density=0.03, rng=rng).toarray() * (1j if is_complex else 1)
    part = part + part.conj().T + np.diag(rng.normal(size=200))
    # The lowest levels hide in a part whose diagonal lies far above the rest.
    hidden = 6 * np.eye(30) - 0.4 * np.ones((30, 30))
    matrix = sparse.block_diag([part] * copies + [hidden], format="csr")
    for split in (True, False):
        blocks = PlainSpace(sparse.csr_array(matrix)).blocks([None], split=split)
        pairs, _ = lowest_eigenpairs(blocks, count, 1.0, 1e-9, lambda: None)
        assert [pair.level for pair in pairs] == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[:count], abs=1e-9)


def ring(size, bonds, field=0.0):
    terms = [(1.0, dict.fromkeys((at, (at + 1) % size), bonds[at % len(bonds)])) for at in range(size)]
    return SiteOperator(size, terms + [(field, {at: "Z"}) for at in range(size) if field])


@pytest.mark.parametrize("count", [2, 5, 13, 14, 16, 20, 40])
def test_a_level_with_many_partners_is_filled_before_the_next(count):
    matrix = matrix_of(ring(10, "XY"))  # Kitaev's, whose lowest level has 16 states
    for split in (True, False):
        blocks = PlainSpace(sparse.csr_array(matrix.real)).blocks([None], split=split)
        pairs, _ = lowest_eigenpairs(blocks, count, 1.0, 1e-9, lambda: None)
        assert [pair.level for pair in pairs] == pytest.approx(np.linalg.eigvalsh(matrix.real)[:count], abs=1e-9)


@pytest.mark.parametrize("field", [1e-4, 1e-5, 1e-6, 1e-7])
def test_nearly_degenerate_levels_keep_their_uncertainty_and_are_orthogonal(field):
    operator = ring(9, "X", field)
    levels = np.linalg.eigvalsh(matrix_of(operator).real)
    lowest = nomagic.solve(operator, target_error=1e-3, project=False)
    assert abs(lowest.extrapolated_energy - levels[0]) <= lowest.extrapolation_error
    results = [state.result for state in nomagic.spectrum(operator, states=5, gap_error=1e-7).states]
    assert all(abs(one.extrapolated_energy - levels[at]) <= one.extrapolation_error for at, one in enumerate(results))
    vectors = np.array([result.wavefunction.vector() for result in results])
    assert vectors.conj() @ vectors.T == pytest.approx(np.eye(5), abs=1e-3)


@pytest.mark.parametrize(("size", "electrons"), [(5, (2, 3)), (11, (5, 1)), (11, (0, 6)), (11, (4, 4))])
def test_a_change_of_orbitals_is_pyscf_s_with_few_strings_or_many(size, electrons):
    rng = np.random.default_rng(size)
    vectors = rng.normal(size=(2, *(len(list_strings(size, count)[0]) for count in electrons)))
    for matrix in (
        np.linalg.qr(rng.normal(size=(size, size)))[0],
        rng.permutation(np.diag(rng.choice([-1.0, 1], size))),
    ):
        transformed = build_transformation(matrix, electrons)(vectors)[1]
        assert abs(transformed - addons.transform_ci(vectors[1], electrons, matrix)).max() < 1e-11


@given(SEEDS, st.integers(1, 6), st.data())
def test_electrons_of_any_filling_spin_and_number_of_roots(seed, size, data):
    electrons = data.draw(st.tuples(st.integers(0, size), st.integers(0, size)).filter(any))
    one_body, two_body = random_integrals(np.random.default_rng(seed), size)
    matrix, options = dense_fermions(one_body, two_body, electrons), {}
    levels, least = np.linalg.eigvalsh(matrix), abs(electrons[0] - electrons[1]) + 1
    if data.draw(st.booleans()):
        most = min(sum(electrons), 2 * size - sum(electrons)) + 1
        options = {"multiplicity": data.draw(st.sampled_from(range(least, most + 1, 2))), "project_spin": True}
        levels = levels_of_spin(one_body, two_body, electrons, options["multiplicity"])
    roots = data.draw(st.integers(1, min(len(levels), 3)))
    result = nomagic.solve(Fermions(one_body, two_body, electrons), target_error=1e-5, roots=roots, **options)
    assert_true_states(result, matrix, [state.ci_vector() for state in result.wavefunctions], levels, 1e-5)
    for exact, state in zip(result.exact_states, result.wavefunctions, strict=True):
        assert abs(np.vdot(exact.vector, state.ci_vector())) > 0.99
        assert exact.rdm1s() == pytest.approx(state.rdm1s(), abs=0.02)


@pytest.mark.parametrize("size", [4, 6])
def test_integrals_that_lack_the_symmetry_of_real_orbitals(size):
    rng = np.random.default_rng(1)
    one_body, two_body = random_integrals(rng, size)[0], rng.normal(size=(size,) * 4) / 8
    two_body = two_body + two_body.transpose(1, 0, 3, 2)
    two_body = two_body + two_body.transpose(2, 3, 0, 1)
    result = nomagic.solve(Fermions(one_body, two_body, (3, 2)), target_error=1e-4, exact=True)
    absorbed, vector = direct_nosym.absorb_h1e(one_body, two_body, size, (3, 2), 0.5), result.wavefunction.ci_vector()
    units = np.eye(vector.size).reshape(-1, *vector.shape)
    matrix = np.array([direct_nosym.contract_2e(absorbed, unit, size, (3, 2)).ravel() for unit in units])
    assert_true_states(result, matrix, [vector], np.linalg.eigvalsh(matrix), 1e-4)
    assert result.wavefunction.expectation(one_body, two_body) == pytest.approx(result.energy)


@pytest.mark.parametrize("electrons", [(2, 2), (4, 3), (3, 2)])
def test_integrals_that_differ_between_the_spins(electrons):
    rng = np.random.default_rng(2)
    (up, same), (down, other), (_, mixed) = (random_integrals(rng, 6, at != 2) for at in range(3))
    integrals = np.array([up, down]), (same, mixed, other)
    result = nomagic.solve(Fermions(*integrals, electrons), target_error=1e-4)
    absorbed, vector = direct_uhf.absorb_h1e(*integrals, 6, electrons, 0.5), result.wavefunction.ci_vector()
    units = np.eye(vector.size).reshape(-1, *vector.shape)
    matrix = np.array([direct_uhf.contract_2e(absorbed, unit, 6, electrons).ravel() for unit in units])
    assert_true_states(result, matrix, [vector], np.linalg.eigvalsh(matrix), 1e-4)


def test_a_magnet_is_compressed_into_far_fewer_determinants_than_its_spin_couplings():
    one_body, two_body, _ = magnet([4, 4], {(0, 1): 0.03})
    result = nomagic.solve(Fermions(one_body, two_body, (4, 4)), target_error=1e-4, project_spin=True)
    assert result.solved_exactly and result.energy - result.extrapolated_energy < 1e-4 and result.components <= 8


@given(SEEDS, st.lists(st.integers(1, 3), min_size=2, max_size=5), st.booleans(), st.integers(1, 2))
@settings(max_examples=15)
def test_sites_of_any_size_with_any_matrices(seed, dimensions, is_complex, roots):
    rng, dimensions, terms = np.random.default_rng(seed), [2, *dimensions], []
    for _ in range(8):
        sites = rng.choice(len(dimensions), 2, replace=False).tolist()
        parts = {at: rng.normal(size=(dimensions[at],) * 2) * (np.exp(1j * at) if is_complex else 1) for at in sites}
        terms.append((rng.normal(), {at: part + part.conj().T for at, part in parts.items()}))
    result = nomagic.solve(SiteOperator(dimensions, terms), target_error=1e-6, roots=roots)
    matrix = dense_sites(dimensions, terms)
    assert_true_states(result, matrix, [s.vector() for s in result.wavefunctions], np.linalg.eigvalsh(matrix), 1e-6)


SPIN_MODELS = {
    "ring": (models.heisenberg(models.chain(8, periodic=True)), {}),
    "odd ring": (models.heisenberg(models.chain(7, periodic=True)), {}),
    "in a field": (models.heisenberg(models.chain(8), field=2.5), {}),
    "Ising": (models.transverse_ising(models.rectangle(3, 3, periodic=True), field=3.0), {}),
    "classical": (models.transverse_ising(models.chain(9), field=0.0), {}),
    "blocks": (models.heisenberg(models.rectangle(4, 2)), {"block": "2x2"}),
    "complex": (models.xxz(models.chain(6, periodic=True), -1.0, 0.3, complex_components=True), {}),
    "oscillators": (models.henon_heiles(3, levels=6), {}),
}


@pytest.mark.parametrize("name", SPIN_MODELS)
def test_models_are_solved_in_a_sector_that_growth_resumes_in(name, tmp_path):
    operator, options = SPIN_MODELS[name]
    result, matrix = nomagic.solve(operator, target_error=1e-4, out=tmp_path / "a.h5", **options), matrix_of(operator)
    assert_true_states(result, matrix, [result.wavefunction.vector()], np.linalg.eigvalsh(matrix), 1e-4)
    # A resume works out the energy anew, with the solver's kernels under the projector that the file names.
    again = nomagic.solve(operator, target_error=1e-4, out=tmp_path / "a.h5", resume=True, **options)
    assert again.to_dict() == result.to_dict()


def test_a_named_sector_has_the_lowest_level_with_that_momentum():
    operator = models.heisenberg(models.chain(8, periodic=True))
    shift = np.moveaxis(np.eye(256).reshape(256, *[2] * 8), 1, -1).reshape(256, 256)
    values, vectors = np.linalg.eigh(shift + shift.T)
    for text, momentum in (("k=0", 0), ("k=pi", np.pi), ("k=1/8", np.pi / 4)):
        basis, matrix = vectors[:, abs(values - 2 * np.cos(momentum)) < 1e-9], matrix_of(operator)
        result = nomagic.solve(operator, target_error=1e-5, sector=text)
        levels = np.linalg.eigvalsh(basis.T @ matrix @ basis)
        assert_true_states(result, matrix, [result.wavefunction.vector()], levels, 1e-5)


@pytest.mark.parametrize("name", ["ring", "odd ring", "classical"])
def test_a_model_s_spectrum_has_every_partner_once(name):
    operator = SPIN_MODELS[name][0]
    spectrum, levels = nomagic.spectrum(operator, 9), np.linalg.eigvalsh(matrix_of(operator))[:9]
    assert [state.excitation for state in spectrum.states] == pytest.approx(levels - levels[0], abs=1e-8)
    assert len({state.level for state in spectrum.states}) == len(set(levels.round(6)))
    vectors = np.array([state.result.wavefunction.vector() for state in spectrum.states])
    assert vectors.conj() @ vectors.T == pytest.approx(np.eye(9), abs=0.1)


@pytest.mark.parametrize(("periodic", "electrons"), [(True, (3, 3)), (False, (4, 3)), (True, (5, 5))])
def test_a_hubbard_spectrum_under_translations_and_spin(periodic, electrons):
    system = models.hubbard(models.chain(6, periodic=periodic), electrons)
    one_body, two_body = system.integrals.one_body[0], system.integrals.two_body.tensors[0]
    spins = sum(electrons) % 2 + np.array([1, 3])
    spectrum, matrix = nomagic.spectrum(system, 3, spins.tolist()), dense_fermions(one_body, two_body, electrons)
    for spin in spins:
        states = [state for state in spectrum.states if state.multiplicity == spin]
        for state, level in zip(states, levels_of_spin(one_body, two_body, electrons, spin), strict=False):
            vector = state.result.wavefunction.ci_vector().ravel()
            assert state.extrapolated_energy == pytest.approx(level, abs=1e-8)
            assert (
                state.energy == pytest.approx(vector @ matrix @ vector) == pytest.approx(level, abs=spectrum.gap_error)
            )


@pytest.mark.parametrize("seed", [None, 3])
def test_bosons(seed):
    system = models.bose_hubbard(models.chain(4, periodic=True), 4)
    one_body, two_body = system.terms.one_body, np.einsum("pq,pr,ps->pqrs", *[np.eye(4)] * 3) * 2.0
    if seed is not None:
        one_body, two_body = random_integrals(np.random.default_rng(seed), 3)
        system = Bosons(one_body, two_body, 4)
    result, matrix = nomagic.solve(system, target_error=1e-4), dense_bosons(one_body, two_body, 4)
    assert_true_states(result, matrix, [result.wavefunction.vector()], np.linalg.eigvalsh(matrix), 1e-4)


@pytest.mark.parametrize(
    "system",
    [
        Fermions(*random_integrals(np.random.default_rng(0), 5), (2, 0)),
        Fermions(*random_integrals(np.random.default_rng(0), 5), (4, 3)),
        Sites(SiteOperator([2, 3, 2, 2], [(1.0, {0: PAULI["Y"], 3: PAULI["X"]})])),
        models.bose_hubbard(models.chain(3), 4),
    ],
    ids=["electrons", "holes", "sites", "bosons"],
)
def test_the_gradient_of_a_dense_overlap_is_that_of_finite_differences(system):
    (workspace, space), rng = system.dense_space(Settings(1, project=False)), np.random.default_rng(0)
    start = workspace.ansatz().start(rng)[:1]
    rows, direction = start + rng.normal(size=(2, 3, start.shape[1]))
    left, right, pull_back = space.factorise(rows)
    signal = rng.normal(size=(left.shape[1], right.shape[1]))
    slope = directional_derivative(lambda at: space.expand(at, np.ones((3, 1)))[0] @ signal.ravel(), rows, direction)
    assert (pull_back(right @ signal.T, left @ signal) * direction).sum() == pytest.approx(slope, rel=1e-6)


def test_a_looser_target_gives_a_shorter_sum_and_a_size_is_kept():
    operator = models.transverse_ising(models.chain(8))
    loose, tight = (nomagic.solve(operator, target_error=target) for target in (1e-1, 1e-7))
    assert loose.components < tight.components
    capped, grown = (nomagic.solve(operator, 3, extrapolate=True, exact=exact) for exact in (None, False))
    assert capped.solved_exactly and capped.components == 3 and not grown.solved_exactly
    exact = capped.extrapolated_energy
    assert capped.energy - exact < 2 * (grown.energy - exact)


def test_a_long_sum_gives_its_observables_from_its_vector(monkeypatch):
    operator = SPIN_MODELS["complex"][0] + SiteOperator(6, [(0.7, {0: "Y"}), (0.4, {1: "Z", 3: "X"})])
    state = nomagic.solve(operator, target_error=1e-6, block=2).wavefunction
    raising, by_pairs = np.diag([1.0], 1), []
    for pairs in (np.inf, 0):
        monkeypatch.setattr("nomagic.ansatz.products.wavefunction._LONG", pairs)
        by_pairs.append([state.expectation(operator), state.overlap(state), *state.correlations(raising, "Y").ravel()])
    assert by_pairs[1] == pytest.approx(by_pairs[0])


def test_a_weakly_entangled_chain_is_short_in_its_natural_basis():
    result = nomagic.solve(models.transverse_ising(models.chain(12, periodic=True), field=3.0), target_error=1e-3)
    assert result.energy - result.extrapolated_energy < 1e-3 and result.components <= 32
