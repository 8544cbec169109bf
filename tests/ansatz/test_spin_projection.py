"""The spin projector's kernel and wavefunction, against CI vectors and PySCF's spin operator."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pyscf import fci
from truth import (
    dense_fermions,
    determinant_vector,
    directional_derivative,
    random_integrals,
    spin_basis,
    squared,
    state_vector,
)

from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction
from nomagic.ansatz.determinants.spin.projector import project_on_spin
from nomagic.ansatz.determinants.spin.rotations import SpinRotations, multiplet_count
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads

# (orbitals, electrons, multiplicity)
CASES = [
    (1, (1, 0), 2),
    (2, (1, 1), 1),
    (2, (1, 1), 3),
    (3, (3, 3), 1),
    (4, (2, 0), 3),
    (4, (1, 2), 2),
    (4, (4, 1), 4),
    (5, (3, 2), 4),
    (5, (4, 3), 2),
    (6, (3, 3), 1),
    (6, (3, 3), 5),
    (6, (3, 3), 7),
    (6, (4, 2), 3),
    (11, (1, 1), 1),
]


def random_rows(rng, count, size, electrons):
    spins = [np.linalg.qr(rng.normal(size=(count, size, n)))[0].swapaxes(1, 2) for n in electrons]
    return np.concatenate(spins, axis=1)


def excited_rows(rng, count, size, electrons, noise):
    """Determinants of one set of orbitals, whose overlaps are singular at every angle, and then moved a little."""
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    spins = [np.array([basis[rng.permutation(size)[:n]] for _ in range(count)]) for n in electrons]
    moved = [np.linalg.qr((rows + noise * rng.normal(size=rows.shape)).swapaxes(1, 2))[0] for rows in spins]
    return np.concatenate(moved, axis=2).swapaxes(1, 2)


def columns(rows, electrons):
    return [part.swapaxes(-1, -2) for part in np.split(rows, electrons[:1], axis=-2)]


def check_kernel(rng, size, electrons, multiplicity, rows):
    one, two = random_integrals(rng, size)
    for interaction in (DenseInteraction((two,)), SparseInteraction(size, np.argwhere(two), two[two != 0])):
        check_integrals(rng, Integrals(np.array([one, one]), interaction, electrons), multiplicity, rows)


def check_integrals(rng, integrals, multiplicity, rows):
    one, two, size, electrons = (
        integrals.one_body[0],
        integrals.two_body.tensors[0],
        integrals.size,
        integrals.electrons,
    )
    rotations, flat = SpinRotations.onto(multiplicity, size, electrons), rows.reshape(len(rows), -1)
    ansatz = project_on_spin(DeterminantAnsatz(integrals, rows[0], multiplicity=multiplicity), rotations)
    basis, hamiltonian = spin_basis(size, electrons, multiplicity), dense_fermions(one, two, electrons)

    def vectors(flat):
        plain = [determinant_vector(*columns(row, electrons)).ravel() for row in flat.reshape(rows.shape)]
        return plain @ basis @ basis.T

    bras, elements = vectors(flat), ansatz.bras(flat).elements(flat, gradient=True)
    np.testing.assert_allclose(elements.overlap, bras @ bras.T, rtol=0, atol=1e-10)
    np.testing.assert_allclose(elements.hamiltonian, bras @ hamiltonian @ bras.T, rtol=0, atol=1e-10)
    shifted = bras @ hamiltonian - 0.3 * bras
    np.testing.assert_allclose(squared(ansatz, flat, flat, 0.3), shifted @ shifted.T, rtol=0, atol=2e-9)
    of_h, of_s = rng.normal(size=(2, len(rows), len(rows)))
    direction = rng.normal(size=flat.shape) / np.sqrt(flat.size)
    expected = directional_derivative(
        lambda kets: np.vdot(of_h.T @ bras @ hamiltonian + of_s.T @ bras, vectors(kets)), flat, direction
    )
    assert np.vdot(elements.gradient(of_h, of_s), direction) == pytest.approx(expected, abs=2e-9)
    with using_spare_memory(3e4), using_threads(2):
        tiled = ansatz.bras(flat).elements(flat, gradient=True)
        np.testing.assert_allclose(tiled.gradient(of_h, of_s), elements.gradient(of_h, of_s), rtol=0, atol=1e-11)


def projected_state(rng, rows, electrons, multiplicity, two_sz):
    """The state, and its vector by PySCF's ladder operators."""
    size, coefficients = rows.shape[2], rng.normal(size=len(rows))
    basis, plain = spin_basis(size, electrons, multiplicity), state_vector(coefficients, *columns(rows, electrons))
    vector, (alpha, beta) = (basis @ (basis.T @ plain.ravel())).reshape(plain.shape), electrons
    coefficients /= np.linalg.norm(vector)
    while alpha - beta != two_sz:
        up = alpha - beta < two_sz
        create, destroy = (fci.addons.cre_a, fci.addons.des_b) if up else (fci.addons.cre_b, fci.addons.des_a)
        between = (alpha, beta - 1) if up else (alpha - 1, beta)
        vector = sum(create(destroy(vector, size, (alpha, beta), p), size, between, p) for p in range(size))
        alpha, beta = (alpha + 1, beta - 1) if up else (alpha - 1, beta + 1)
    state = SpinProjectedWavefunction(
        coefficients, *columns(rows, electrons), np.eye(size), multiplicity=multiplicity, excess=two_sz
    )
    vector = vector / np.linalg.norm(vector)
    return state, vector * np.sign(np.vdot(vector, state.ci_vector()))


def check_state(state, vector):
    shape = len(state.metric), state.electrons
    one, two = fci.direct_spin1.make_rdm12s(vector, *shape)
    np.testing.assert_allclose(state.ci_vector(), vector, rtol=0, atol=1e-10)
    np.testing.assert_allclose(state.rdm1s(), one, rtol=0, atol=1e-9)
    np.testing.assert_allclose(state.rdm2s(), two, rtol=0, atol=1e-9)
    np.testing.assert_allclose(state.rdm2(), fci.direct_spin1.make_rdm12(vector, *shape)[1], rtol=0, atol=1e-9)
    assert state.spin_square() == pytest.approx((state.multiplicity**2 - 1) / 4, abs=1e-9)
    assert state.overlap(state) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(("size", "electrons", "multiplicity"), CASES)
def test_elements_gradient_and_variance(size, electrons, multiplicity):
    rng = np.random.default_rng(size)
    check_kernel(rng, size, electrons, multiplicity, random_rows(rng, 9, size, electrons))


@pytest.mark.parametrize("noise", [0.0, 1e-10, 1e-6, 1e-4, 1e-3, 1e-2])
@pytest.mark.parametrize(("size", "electrons", "multiplicity"), [(6, (3, 3), 1), (7, (3, 2), 4), (8, (2, 2), 3)])
def test_singular_pairs(size, electrons, multiplicity, noise):
    rng = np.random.default_rng(1)
    rows = excited_rows(rng, 10, size, electrons, noise)
    check_kernel(rng, size, electrons, multiplicity, rows)
    check_state(*projected_state(rng, rows, electrons, multiplicity, multiplicity - 1))


@pytest.mark.parametrize(("size", "electrons", "multiplicity"), CASES)
def test_every_member_of_the_multiplet_has_its_own_densities(size, electrons, multiplicity):
    rng = np.random.default_rng(2)
    for two_sz in range(1 - multiplicity, multiplicity, 2):
        check_state(*projected_state(rng, random_rows(rng, 3, size, electrons), electrons, multiplicity, two_sz))


def test_density_matrices_over_each_spin_s_own_orbitals():
    rng = np.random.default_rng(3)
    state, _ = projected_state(rng, random_rows(rng, 2, 4, (2, 1)), (2, 1), 2, 1)
    alpha, beta = np.linalg.qr(rng.normal(size=(2, 4, 4)))[0]
    expected = np.einsum("pqrs,pi,qj,rk,sl->ijkl", state.rdm2s()[1], alpha, alpha, beta, beta)
    np.testing.assert_allclose(state.rdm2s((alpha, beta))[1], expected, rtol=0, atol=1e-12)


@given(st.integers(0, 10**6), st.lists(st.sampled_from([0, 3, 5]), min_size=2, max_size=2))
def test_elements_between_any_two_states_of_one_sz(seed, multiplicities):
    """Plain states (0) and projected ones, whose determinants may have another S_z."""
    rng, pair = np.random.default_rng(seed), []
    for multiplicity in multiplicities:
        electrons = [(3, 1), (2, 2), (1, 3)][rng.integers(3) if multiplicity else 0]
        rows = random_rows(rng, 2, 5, electrons)
        if multiplicity:
            pair.append(projected_state(rng, rows, electrons, multiplicity, 2))
        else:
            plain = rng.normal(size=2), *columns(rows, electrons)
            pair.append((DeterminantWavefunction(*plain, np.eye(5)), state_vector(*plain)))
    (bra, left), (ket, right) = pair
    assert bra.overlap(ket) == pytest.approx(np.vdot(left, right), abs=1e-9)
    expected = np.swapaxes(fci.direct_spin1.trans_rdm1s(left, right, 5, (3, 1)), 1, 2)
    np.testing.assert_allclose(bra.transition_rdm1s(ket), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("size", "electrons", "multiplicity"), CASES)
def test_multiplets_are_counted(size, electrons, multiplicity):
    assert multiplet_count(size, sum(electrons), multiplicity) == spin_basis(size, electrons, multiplicity).shape[1]


@pytest.mark.parametrize("electrons", [(3, 2), (4, 1), (4, 4)])
def test_holes_have_the_same_spectrum(electrons):
    one, two = random_integrals(np.random.default_rng(4), 4)
    holes = Integrals(np.array([one, one]), DenseInteraction((two,)), electrons, 0.5).for_holes()
    levels = np.linalg.eigvalsh(dense_fermions(holes.one_body[0], two, holes.electrons)) + holes.constant
    assert levels == pytest.approx(np.linalg.eigvalsh(dense_fermions(one, two, electrons)) + 0.5)
