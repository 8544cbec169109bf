"""The matrices of a pool, in tiles and from pairs that are known already."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from truth import dense_fermions, determinant_vector, random_integrals

from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.solver import union
from nomagic.solver.assembly import Assembly


@given(st.integers(0, 99), st.integers(1, 9), st.integers(0, 9))
def test_known_pairs_in_any_order_give_the_pool_of_the_ci_vectors(seed, known, new):
    rng = np.random.default_rng(seed)
    one, two = random_integrals(rng, 4)
    integrals = Integrals(np.array([one, one]), DenseInteraction((two,)), (2, 1))
    ansatz = Assembly.of(DeterminantAnsatz(integrals, rng.normal(size=(3, 4))))
    rows = ansatz.normalize(rng.normal(size=(known + new, 12)))
    pool = rows[rng.permutation(len(rows))[: max(len(rows) - 1, 1)]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(union, "_TILE", 4)
        kept = union.KnownPairs.of(union.build_pool_subspace(ansatz, rows[:known], 1e-9))
        state = union.build_pool_subspace(ansatz, pool, 1e-9, kept)
    vectors = np.array([determinant_vector(*np.split(row.reshape(3, 4).T, [2], axis=1)).ravel() for row in pool])
    np.testing.assert_allclose(state.overlap, vectors @ vectors.T, atol=1e-10)
    np.testing.assert_allclose(state.hamiltonian, vectors @ dense_fermions(one, two, (2, 1)) @ vectors.T, atol=1e-9)
    assert (kept.find(pool) >= 0).sum() >= known - 1
