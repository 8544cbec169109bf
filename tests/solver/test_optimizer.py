import numpy as np
import pytest
from hypothesis import given, strategies as st
from truth import directional_derivative

from nomagic import models
from nomagic.ansatz.products.sites import Sites
from nomagic.solver.optimise import line_search
from nomagic.solver.optimise.pursuit import energy_objective, gain_objective, overlap_objective
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings


@given(st.floats(1e-3, 30), st.sampled_from([2, 4]))
def test_an_accepted_step_meets_the_strong_wolfe_conditions(minimum, power):
    def value_and_slope(step):
        return (step - minimum) ** power, power * (step - minimum) ** (power - 1)

    start, slope = value_and_slope(0)
    search = line_search.WolfeSearch(start, slope, longest=1e3)
    while not search.accepts(*value_and_slope(search.step)):
        assert not search.failed
    value, final_slope = value_and_slope(search.step)
    assert value <= start + line_search.SUFFICIENT_DECREASE * search.step * slope
    assert abs(final_slope) <= line_search.CURVATURE * abs(slope)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("roots", [1, 3])
def test_each_pursuit_objective_has_its_true_gradient(roots, is_complex):
    rng = np.random.default_rng(roots)
    ansatz = Sites(models.xxz(models.chain(4), anisotropy=0.4, complex_components=is_complex)).ansatz()
    rows = rng.normal(size=(3, 6, 8)) + (1j * rng.normal(size=(3, 6, 8)) if is_complex else 0)
    components, candidates = ansatz.normalize(rows[0]), ansatz.normalize(rows[1])
    direction = ansatz.tangent(candidates, rows[2])
    state = Run(ansatz, Settings(6, roots=roots), Monitor(), ()).spanned_by(components, 1e-3)
    for objective in (
        gain_objective(ansatz, state),
        overlap_objective(ansatz, ansatz.bras(components), rows[2, :, 0], rows[2, :, 1]),
        energy_objective(ansatz, 0.3, 1e-3, -1),
    ):
        expected = directional_derivative(
            lambda moved, f=objective: f(ansatz.normalize(moved))[0], candidates, direction, 1e-5
        )
        np.testing.assert_allclose(np.vecdot(objective(candidates)[1], direction).real, expected, rtol=1e-6)
