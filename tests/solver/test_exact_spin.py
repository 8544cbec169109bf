"""`project_spin` in whole runs, alone and with each other option."""

import h5py
import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from truth import (
    H2,
    H4,
    LIH,
    WATER,
    dense_fermions,
    exact_spin_levels,
    hydrogens,
    invoke,
    invoke_json,
    judged,
    levels_of_spin,
    magnet,
    mean_field,
    mo_integrals,
)

import nomagic
from nomagic import models

pytestmark = pytest.mark.usefixtures("no_search")

BROKEN_WATER = "O 0 0 0; H 0 1.5 1.2; H 0 -1.5 1.2"


@pytest.mark.parametrize("project", [False, True])
@pytest.mark.parametrize(
    ("atoms", "spin", "multiplicity"),
    [
        (hydrogens(4, 1.8), 0, None),
        (hydrogens(4, 1.8), 0, 3),
        (hydrogens(4, 1.8), -2, 5),
        (hydrogens(5, 1.8), 1, None),
        (hydrogens(5, 1.8), 1, 4),
        ("N 0 0 0; H 0 0 1.04", 0, 1),  # above a triplet, and past half filling
        ("O 0 0 0; H 0 0 2.0", 3, None),
    ],
)
def test_the_lowest_state_of_a_spin(atoms, spin, multiplicity, project):
    mf = mean_field(atoms, spin=spin, kind=scf.UHF if spin < 0 else scf.RHF)
    wanted = multiplicity or abs(spin) + 1
    result = nomagic.solve(mf, 10, project_spin=True, multiplicity=multiplicity, project=project, rounds=0)
    assert result.energy == pytest.approx(exact_spin_levels(mf, wanted)[0], abs=2e-6)
    assert judged(result.wavefunction, mf.mol) == pytest.approx((1, result.energy, (wanted**2 - 1) / 4), abs=1e-8)
    assert (result.properties["multiplicity"], result.properties["s2"]) == pytest.approx((wanted, (wanted**2 - 1) / 4))


def test_properties_are_of_the_projected_state():
    mf = mean_field("O 0 0 0; H 0 0 1.8", spin=1)
    calc = nomagic.NOMAGIC(mf, 2, frozen=1, project_spin=True, rounds=0).run()
    vector, shape = calc.wavefunction.ci_vector(mf.mo_coeff), (6, (5, 4))
    np.testing.assert_allclose(calc.make_rdm1s(), fci.direct_spin1.make_rdm1s(vector, *shape), rtol=0, atol=1e-9)
    one, two = fci.direct_spin1.make_rdm12(vector, *shape)
    np.testing.assert_allclose(calc.make_rdm2(), two, rtol=0, atol=1e-9)
    assert calc.dip_moment() == pytest.approx(mf.dip_moment(dm=mf.mo_coeff @ one @ mf.mo_coeff.T, verbose=0), abs=1e-8)
    assert calc.natural_occupations() == pytest.approx(np.linalg.eigvalsh(one)[::-1], abs=1e-9)


def test_the_variance_is_of_the_projected_state():
    mf = mean_field(BROKEN_WATER)
    result = nomagic.solve(mf, 2, project=True, project_spin=True, extrapolate=True, rounds=0)
    vector = result.wavefunction.ci_vector(mf.mo_coeff).ravel()
    residual = dense_fermions(*mo_integrals(mf), (5, 5)) @ vector - (result.energy - mf.energy_nuc()) * vector
    assert result.extrapolation.variance == pytest.approx(residual @ residual, abs=1e-9)


@pytest.mark.parametrize("multiplicity", [3, 5, 7])
def test_whole_centres_are_coupled_although_sz_is_high(multiplicity):
    """With S_z = S, a determinant would have to break Hund's rule on one centre."""
    one_body, two_body, _ = magnet((3, 3), {(0, 1): 0.05})
    electrons = (3 + multiplicity // 2, 3 - multiplicity // 2)
    result = nomagic.solve(nomagic.Fermions(one_body, two_body, electrons), 1, project_spin=True)
    assert result.energy == pytest.approx(levels_of_spin(one_body, two_body, electrons, multiplicity)[0], abs=2e-3)
    vector = result.wavefunction.ci_vector()
    assert fci.direct_spin1.energy(one_body, two_body, vector, 6, electrons) == pytest.approx(result.energy, abs=1e-9)
    assert np.trace(result.wavefunction.rdm1s(), axis1=1, axis2=2) == pytest.approx(electrons)


def test_roots_skip_other_spins():
    mf = mean_field(H4)
    result = nomagic.solve(mf, 12, roots=3, project_spin=True, rounds=0)
    assert result.energies == pytest.approx(exact_spin_levels(mf, 1)[:3], abs=1e-6)
    assert result.properties["s2_roots"] == pytest.approx([0, 0, 0], abs=1e-9)
    ground, excited = (state.ci_vector(mf.mo_coeff) for state in result.wavefunctions[:2])
    positions = mf.mo_coeff.T @ mf.mol.intor("int1e_r") @ mf.mo_coeff
    moment = np.tensordot(positions, fci.direct_spin1.trans_rdm1(excited, ground, 4, (2, 2)))
    expected = 2 / 3 * (result.energies[1] - result.energy) * moment @ moment
    assert result.properties["oscillator_strengths"][0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("spin", "frozen", "project"), [(0, 1, True), (2, None, False)])
def test_the_nuclear_gradient(spin, frozen, project):
    def field(length):
        return mean_field(f"Li 0 0 0; H 0 0 {length}", spin=spin, unit="bohr")

    options = {"frozen": frozen, "project": project, "project_spin": True, "multiplicity": spin + 1, "rounds": 0}
    result = nomagic.solve(field(4.5), 1, gradient=True, **options)
    ends = [nomagic.solve(field(4.5 + h), 1, start=result, tolerance=1e-11, **options).energy for h in (2e-3, -2e-3)]
    assert result.properties["gradient"][1][2] == pytest.approx((ends[0] - ends[1]) / 4e-3, abs=5e-6)


def test_density_fitting():
    mf = scf.RHF(gto.M(atom=hydrogens(4, 1.8), verbose=0)).density_fit().run()
    result = nomagic.solve(mf, 8, project=True, project_spin=True, rounds=0)
    assert result.energy == pytest.approx(mcscf.CASCI(mf, 4, 4).kernel()[0], abs=1e-6)


def test_casscf_for_a_singlet_above_a_triplet():
    mf = mean_field("N 0 0 0; H 0 0 1.04", "6-31g")
    exact, ours = (mcscf.CASSCF(mf, 3, 4) for _ in range(2))
    ours.fcisolver = nomagic.FCISolver(4, project_spin=True)
    assert ours.kernel()[0] == pytest.approx(exact.fix_spin_(ss=0).kernel()[0], abs=1e-6)
    assert ours.fcisolver.spin_square(ours.ci)[0] < 1e-9


def test_a_lattice_with_momentum_and_spin():
    hopping, repulsion = -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0), np.zeros((6,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    ring = ["model", "hubbard", "--sites", 6, "--periodic", "--project", "--project-spin", "--rounds", 0]
    found = invoke_json(*ring, "--multiplicity", 3, "-n", 6)
    assert found["energy"] == pytest.approx(levels_of_spin(hopping, repulsion, (3, 3), 3)[0], abs=1e-5)


def test_files_resume_and_export(tmp_path):
    arguments = ["run", BROKEN_WATER, "--frozen-core", "--project", "--multiplicity", 3, "--rounds", 0]
    path, molecule = tmp_path / "exact.h5", gto.M(atom=BROKEN_WATER, spin=2)
    first = invoke_json(*arguments, "--project-spin", "-n", 1, "--out", path)
    assert invoke_json("show", path) == first
    assert "project_spin=True" in invoke(*arguments, "-n", 2, "--out", path, "--resume").stderr
    longer = invoke_json(*arguments, "--project-spin", "-n", 2, "--out", path, "--resume")
    assert longer["energy"] < first["energy"]
    assert judged(nomagic.load(path).wavefunction, molecule) == pytest.approx((1, longer["energy"], 2), abs=1e-8)

    invoke("export", path, "--format", "pyscf", "--out", tmp_path / "ci.npz")
    exported = np.load(tmp_path / "ci.npz")
    cas = mcscf.CASCI(mean_field(BROKEN_WATER, spin=2), 6, (5, 3))
    orbitals = np.hstack([nomagic.load(path).wavefunction.alpha[0][:, :1], exported["orbitals"][0]])
    (one, core), two = cas.get_h1eff(orbitals), cas.get_h2eff(orbitals)
    energy = fci.direct_spin1.energy(one, two, exported["ci"], 6, tuple(exported["electrons"])) + core
    assert energy == pytest.approx(longer["energy"], abs=1e-8)
    assert invoke("export", path, "--format", "ipie", "--out", tmp_path / "trial.h5").exit_code == 0

    invoke_json(*arguments, "-n", 1, "--out", tmp_path / "plain.h5")
    with h5py.File(path) as exact, h5py.File(tmp_path / "plain.h5") as plain:
        assert (exact.attrs["format_version"], plain.attrs["format_version"]) == (2, 1)


def test_a_sector_may_name_the_parity_that_the_spin_has():
    mf = mean_field(H2, "6-31g")
    assert nomagic.solve(mf, 2, project_spin=True, sector="B1u,even").properties["sector"] == "B1u"
    with pytest.raises(nomagic.InputError, match="'odd' is a parity"):
        nomagic.solve(mf, 2, project_spin=True, sector="B1u,odd")


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: mean_field(H2), {"multiplicity": 2}, "cannot have multiplicity 2: it must be odd"),
        (lambda: mean_field(WATER), {"multiplicity": 7}, "at most 5"),
        (lambda: mean_field(LIH, spin=2), {"multiplicity": 1}, "N_alpha - N_beta = 0 or less"),
        (lambda: mean_field(LIH, spin=2, kind=scf.UHF), {"frozen": 1}, "--project-spin cannot be used"),
        (lambda: mean_field(H2), {"multiplicity": 3, "roots": 2}, "only 1 states of multiplicity 3"),
        (lambda: models.xxz(models.chain(2)), {}, "only for electrons"),
    ],
)
def test_refusals(make, options, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.solve(make(), 2, project_spin=True, **options)


def test_the_command_names_an_impossible_multiplicity():
    outcome = invoke("run", H2, "-n", 2, "--project-spin", "--multiplicity", 2)
    assert (outcome.exit_code, "multiplicity 2 is not possible" in outcome.stderr) == (2, True)
