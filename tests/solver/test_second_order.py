"""The second-order correction, against MP2 and dense resolvents."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pyscf import fci, mp, scf
from truth import (
    H4,
    LIH,
    WATER,
    dense_fermions,
    dense_sites,
    determinant_vector,
    hydrogens,
    mean_field,
    mo_integrals,
    random_integrals,
    spin_basis,
)

import nomagic
from nomagic import models
from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.ansatz.determinants.second_order.damping import FockOperator
from nomagic.ansatz.determinants.spin.projector import project_on_spin
from nomagic.ansatz.determinants.spin.rotations import SpinRotations
from nomagic.runtime.memory import using_spare_memory
from nomagic.runtime.threads import using_threads
from nomagic.solver.capabilities import Damping
from nomagic.solver.estimate.laplace import laplace_rule

pytestmark = pytest.mark.usefixtures("no_search")


@given(st.floats(0.01, 10), st.floats(1, 3000), st.sampled_from([3e-2, 1e-4, 1e-6]))
def test_the_quadrature_keeps_its_tolerance(low, ratio, tolerance):
    times, weights = laplace_rule(low, low * ratio, tolerance)
    x = np.geomspace(low, low * ratio, 1000)
    assert abs(x * (np.exp(-np.outer(x, times)) @ weights) - 1).max() < 1.02 * tolerance
    assert times[0] == 0
    assert (weights > 0).all()


@given(st.integers(0, 10**6), st.sampled_from([(2, 2), (3, 1), (2, 0), (3, 2), (1, 1)]), st.booleans(), st.booleans())
def test_damped_pairs_against_explicit_vectors(seed, electrons, orthogonal, exact_spin):
    """Orthogonal determinants in the orbitals of F stay singular at every time."""
    rng, size = np.random.default_rng(seed), 5
    h, g = random_integrals(rng, size)
    levels, rotation = np.sort(rng.normal(size=size)), np.linalg.qr(rng.normal(size=(size, size)))[0]
    bases = [
        [
            rotation[:, rng.permutation(size)] if orthogonal else np.linalg.qr(rng.normal(size=(size, size)))[0]
            for _ in "ab"
        ]
        for _ in range(4)
    ]
    occupied = [[basis[:, :count] for basis, count in zip(pair, electrons, strict=True)] for pair in bases]
    rows = np.array([np.hstack(pair).T.ravel() for pair in occupied])
    vectors = np.array([determinant_vector(*pair).ravel() for pair in occupied])
    ansatz = DeterminantAnsatz(Integrals(np.array([h, h]), DenseInteraction((g,)), electrons), rows[0])
    if exact_spin:
        multiplicity = electrons[0] - electrons[1] + 1
        ansatz = project_on_spin(ansatz, SpinRotations.onto(multiplicity, size, electrons))
        vectors = vectors @ (basis := spin_basis(size, electrons, multiplicity)) @ basis.T
    residuals = vectors @ dense_fermions(h, g, electrons) - 0.3 * vectors
    values, states = np.linalg.eigh(dense_fermions((rotation * levels) @ rotation.T, 0 * g, electrons))
    damping = Damping(FockOperator(np.array([levels] * 2), np.array([rotation] * 2)), np.array([0.0, 0.3, 2.5]))
    expected = [
        (residuals @ states * np.exp(-t * (values - values[0]))) @ (residuals @ states).T for t in damping.times
    ]
    for spare, threads in ((1e9, 1), (1.0, 2)):  # the second holds one ket at a time
        with using_spare_memory(spare), using_threads(threads):
            found = ansatz.residual_overlaps(rows, rows, 0.3, damping, np.ones((4, 4), dtype=bool))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize(
    ("atom", "basis", "frozen", "fitted"),
    [
        (WATER, "6-31g", None, False),
        (WATER, "6-31g", 1, True),
        ("Ar 0 0 0", "6-31g", None, False),
        (WATER, "sto-3g", None, False),
    ],
)
def test_one_closed_shell_gives_mp2(atom, basis, frozen, fitted):
    mf = mean_field(atom, basis)
    mf = mf.density_fit().run() if fitted else mf
    calc = nomagic.NOMAGIC(mf, 1, frozen=frozen, pt2=True).run()
    assert calc.e_pt2 == pytest.approx(mf.e_tot + mp.MP2(mf, frozen=frozen).kernel()[0], abs=1e-6)
    assert calc.e_tot == pytest.approx(mf.e_tot, abs=1e-8)


def dense_correction(hamiltonian, fock, vector):
    """Without the lowest level of F, which has no denominator."""
    residual = hamiltonian @ vector - (vector.conj() @ hamiltonian @ vector) * vector
    values, states = np.linalg.eigh(fock)
    return -(abs(residual.conj() @ states[:, 1:]) ** 2 / (values[1:] - values[0])).sum()


@pytest.mark.parametrize(
    ("atom", "spin", "options"),
    [
        (H4, 0, {}),
        (LIH, 0, {"project": True}),
        (hydrogens(5, 0.9), 1, {}),
        (hydrogens(5, 0.9), 1, {"project_spin": True, "project": True}),
        (hydrogens(6, 1.0), 0, {"project_spin": True}),
        (hydrogens(6, 0.9), 0, {"roots": 2}),
        (WATER, 0, {"multiplicity": 1}),
    ],
)
def test_against_a_dense_resolvent(atom, spin, options):
    mf = mean_field(atom, spin=spin)
    result = nomagic.solve(
        mf, 2 if options.get("roots") else 1 + (not options.get("project_spin")), pt2=True, rounds=0, **options
    )
    (h, g), shape = mo_integrals(mf), (mf.mol.nao, mf.mol.nelec)
    hamiltonian, found = dense_fermions(h, g, shape[1]), result.to_dict()
    for state, correction in zip(
        result.wavefunctions, found.get("pt2_corrections", [found["pt2_correction"]]), strict=True
    ):
        vector = state.ci_vector(mf.mo_coeff)
        density = fci.direct_spin1.make_rdm1(vector, *shape)
        fock = h + np.einsum("pqrs,rs", g, density) - np.einsum("prsq,rs", g, density) / 2
        expected = dense_correction(hamiltonian, dense_fermions(fock, 0 * g, shape[1]), vector.ravel())
        assert correction == pytest.approx(expected, rel=2e-4)
        assert correction < -1e-6
    assert found["pt2_energy"] == result.energy + found["pt2_correction"]


def test_unrestricted_integrals_give_ump2():
    mf = mean_field("O 0 0 0; H 0 0 0.97", "6-31g", kind=scf.UHF, spin=1)
    result = nomagic.solve(mf, 1, frozen=1, pt2=True, start=mf, method="fixed")
    assert result.pt2_correction == pytest.approx(mp.UMP2(mf, frozen=1).kernel()[0], abs=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_product_states_against_a_dense_resolvent(is_complex):
    x, y, z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1.0])
    terms = [(-1.0, {k: z, k + 1: z}) for k in range(5)] + [(-2.0, {k: x}) for k in range(6)]
    terms += [(0.4, {k: y}) for k in range(6)] * is_complex
    result = nomagic.solve(nomagic.SiteOperator(6, terms), 2, pt2=True, rounds=0)
    vector = result.wavefunction.vector()

    def mean(site, matrix):
        return (vector.conj() @ dense_sites([2] * 6, [(1, {site: matrix})]) @ vector).real

    fields = [
        (
            value * reduce(float.__mul__, [float(mean(*other)) for other in factors.items() if other[0] != site], 1.0),
            {site: factors[site]},
        )
        for value, factors in terms
        for site in factors
    ]
    expected = dense_correction(dense_sites([2] * 6, terms), dense_sites([2] * 6, fields), vector)
    assert result.pt2_correction == pytest.approx(expected, rel=2e-4)


def test_components_without_a_mean_field():
    with pytest.raises(nomagic.InputError, match="no mean-field operator"):
        nomagic.solve(models.bose_hubbard(models.chain(3)), 2, pt2=True)
    with_free_spin = nomagic.SiteOperator(3, [(1.0, {0: "Z", 1: "Z"}), (0.5, {0: "X"})])
    with pytest.warns(nomagic.NomagicWarning, match="no gap"):
        found = nomagic.solve(with_free_spin, 1, pt2=True).to_dict()
    assert found["pt2_energy"] is None
