import numpy as np
import pytest
from hypothesis import given, strategies as st
from truth import exact_spin_levels, mean_field

from nomagic.chemistry.system import Molecule
from nomagic.solver.estimate.extrapolation import VariancePoint
from nomagic.solver.estimate.gaps import Estimate, error_of_sum, growth_factors
from nomagic.solver.excited.mixing import build_state, compute_levels, evaluate_root
from nomagic.solver.excited.roots import Root
from nomagic.solver.subspace import eigenstates

estimates = st.builds(lambda drop, share: Estimate.of(0.0, -drop, share * drop), st.floats(1e-6, 1), st.floats(0.05, 2))


@given(estimates, estimates)
def test_a_gap_is_at_least_as_unsure_as_what_its_states_do_not_share(first, second):
    error = first.gap_error(second)
    assert error == second.gap_error(first) == error_of_sum(np.array([1, -1]), [first, second])
    assert error >= np.hypot(first.independent, second.independent) * (1 - 1e-12)
    assert first.gap_error(Estimate.of(0.0, 0.0, 0.0)) == pytest.approx(first.error)


def test_like_errors_cancel_and_only_the_limiting_state_grows():
    lowest, like, unsure = (
        Estimate.of(0.01, 0.0, 1e-3),
        Estimate.of(1.01, 1.0, 1e-3),
        Estimate.of(2.1, 2.0, 1e-2),
    )
    assert lowest.gap_error(like) < 0.5e-3
    factors = growth_factors([like, lowest, unsure], 2e-3)
    assert factors[:2] == [1, 1] and factors[2] > 4


def test_mixed_roots_that_overlap_are_parted_again():
    system = Molecule(field := mean_field("H 0 0 0; H 0 0 1.5"))
    ansatz, rows = system.ansatz(), np.array([[1.0, 0, 1, 0], [0, 1, 0, 1]])
    elements = ansatz.among(rows)
    vectors = eigenstates(elements.hamiltonian, elements.overlap)[1]
    blank = Root(rows, vectors[:, 0], 0.0, (), (0.0,), (), 2)
    mixed = [evaluate_root(blank, rows, vectors @ shares, ansatz) for shares in ([0.9, 0.4], [-0.35, 0.9])]
    roots = [
        Root(rows, root.coefficients, root.energy, (VariancePoint(2, root.energy, 0.0),), (0.0,), (), 2)
        for root in mixed
    ]
    exact = exact_spin_levels(field, 1)[[0, 2]]
    levels = compute_levels(roots, ansatz)
    states = [build_state(level, root, roots, ansatz) for level, root in zip(levels, roots, strict=True)]
    assert abs(mixed[0].energy - exact[0]) > 0.1
    assert [state.energy for state in states] == pytest.approx(exact, abs=5e-3)
