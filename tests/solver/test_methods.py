import numpy as np
import pytest
from truth import H2, H4, LIH, dense_fermions, evaluate_state, exact_energy, exact_levels, mean_field, mo_integrals

import nomagic
from nomagic.chemistry.system import Molecule
from nomagic.solver.optimise.evolution import propagate, safe_time_step
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]

SMALL_SYSTEMS = {
    "two electrons": (H2, "6-31g", {}),
    "one electron": (H2, "cc-pvdz", {"charge": 1, "spin": 1}),
    "a bond at 5 angstrom": ("H 0 0 0; H 0 0 5", "6-31g", {}),
    "no virtual orbitals": ("He 0 0 0", "sto-3g", {}),
    "no beta electrons": (H2, "6-31g", {"spin": 2}),
    "a doublet": ("H 0 0 0; H 0 0 1; H 0 1 2", "sto-3g", {"spin": 1}),
    "a triplet": (H4, "sto-3g", {"spin": 2}),
    "four electrons": (H4, "sto-3g", {}),
}


@pytest.mark.parametrize("method", ["grow", "evolve"])
@pytest.mark.parametrize("name", SMALL_SYSTEMS)
def test_enough_components_reach_fci(name, method):
    atom, basis, options = SMALL_SYSTEMS[name]
    mf = mean_field(atom, basis, **options)
    result = nomagic.solve(mf, 40, method=method, time_steps=10)
    assert -1e-10 < result.energy - exact_energy(atom, basis, **options) < 1e-6
    assert result.converged
    assert result.components < 40
    assert evaluate_state(result.wavefunction, mf.mol) == pytest.approx((1, result.energy), abs=1e-9)


def evolution_run(**settings):
    mf = mean_field(H4)
    system = Molecule(mf)
    run = Run(system.ansatz(), Settings(method="evolve", **settings), Monitor(), ())
    matrix = dense_fermions(*mo_integrals(mf), (2, 2)) + mf.energy_nuc() * np.eye(36)
    return mf, system, run, run.spanned_by(run.ansatz.start(run.rng), 1e-12), matrix


def test_one_step_equals_the_dense_propagator():
    mf, system, run, state, matrix = evolution_run(components=36)
    step, width = safe_time_step(run, state), np.ptp(np.linalg.eigvalsh(matrix))
    assert 0.9 / width < step < 2 / width
    coefficients, energy, expected = np.ones(1), mf.e_tot, np.eye(36)[0]
    for _ in range(2):
        expected = expected - step * (matrix @ expected - energy * expected)
        expected /= np.linalg.norm(expected)
        state, coefficients, energy = propagate(run, state.components, coefficients, energy, step)
        fitted = system.wavefunction(state.components, coefficients).ci_vector(mf.mo_coeff)
        np.testing.assert_allclose(fitted.ravel(), expected, atol=1e-7)
        assert energy == pytest.approx(expected @ matrix @ expected, abs=1e-8)


def test_a_fit_stops_by_count_residual_or_energy():
    def fit(enough=-np.inf, **settings):
        mf, _, run, state, _ = evolution_run(**settings)
        span, _, energy = propagate(run, state.components, np.ones(1), mf.e_tot, 0.3, mf.e_tot + enough)
        return len(span), energy - mf.e_tot

    assert fit(components=3)[0] == 3
    assert fit(components=36, fit_tolerance=1e-2)[0] < fit(components=36)[0]
    count, change = fit(components=36, enough=-1e-3)
    assert count < 4
    assert change < -1e-3


def test_converged_tells_the_truth():
    mf = mean_field(LIH, "6-31g")
    assert not nomagic.solve(mf, 4, max_iterations=3, tolerance=1e-12).converged
    assert not nomagic.solve(mf, 3, method="evolve", relax=False, time_steps=2).converged


def test_a_seed_fixes_the_result_and_the_history_descends_to_it():
    mf = mean_field(LIH)
    first, again, other = (nomagic.solve(mf, 5, seed, threads=2) for seed in (1, 1, 2))
    assert np.array_equal(first.wavefunction.alpha, again.wavefunction.alpha)
    assert not np.array_equal(first.wavefunction.alpha, other.wavefunction.alpha)
    sizes, energies = zip(*first.history, strict=True)
    assert sizes == (1, 2, 3, 4, 5)
    assert list(energies) == sorted(energies, reverse=True)
    assert energies[-1] == first.energy


def test_one_determinant_leaves_an_unstable_mean_field():
    mf = mean_field("H 0 0 0; H 0 0 5")
    assert nomagic.solve(mf, 1).energy == pytest.approx(2 * exact_energy("H 0 0 0", spin=1), abs=1e-6)


@pytest.mark.parametrize(("atom", "basis", "roots"), [(H2, "sto-3g", 4), ("He 0 0 0", "cc-pvdz", 6), (H4, "sto-3g", 3)])
def test_roots_are_orthogonal_upper_bounds(atom, basis, roots):
    mf = mean_field(atom, basis)
    result = nomagic.solve(mf, 36, roots=roots)
    errors = result.energies - exact_levels(mf)[:roots]
    assert -1e-9 < errors.min() <= errors.max() < 1e-5
    overlaps = [[bra.overlap(ket) for ket in result.wavefunctions] for bra in result.wavefunctions]
    np.testing.assert_allclose(overlaps, np.eye(roots), atol=1e-8)
    assert evaluate_state(result.wavefunctions[-1], mf.mol) == pytest.approx((1, result.energies[-1]), abs=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"components": 0}, "at least 1"),
        ({"components": 2.5}, "whole number"),
        ({"method": "fast"}, "unknown method"),
        ({"roots": 5}, "only 4 states"),
        ({"roots": 3, "components": 2}, "as many components"),
        ({"roots": 2, "method": "evolve"}, "ground state only"),
        ({"roots": 2, "gradient": True}, "several roots"),
        ({"max_time": -1}, "positive"),
        ({"multiplicity": 3}, "spin"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.solve(mean_field(H2), **options)


def test_the_variance_is_exact_and_the_estimate_is_closer_than_the_bound():
    mf = mean_field(LIH, "6-31g")
    result, exact = nomagic.solve(mf, 10, extrapolate=True), nomagic.solve(mf, 60, rounds=0).energy
    estimate = result.extrapolation
    from truth import apply_hamiltonian

    one, two = mo_integrals(mf)
    vector = result.wavefunction.ci_vector(mf.mo_coeff)
    residual = apply_hamiltonian([one] * 2, [two] * 3, (2, 2), vector) + (mf.energy_nuc() - result.energy) * vector
    assert estimate.variance == pytest.approx(np.vdot(residual, residual), abs=1e-8)
    assert estimate.energy < result.energy
    assert abs(estimate.energy - exact) < 2 * estimate.error
