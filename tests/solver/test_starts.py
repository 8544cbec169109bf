"""The search for a starting determinant, and starts that the user gives."""

from itertools import product

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from scipy.linalg import block_diag, eigh
from truth import (
    H2,
    LIH,
    WATER,
    dense_fermions,
    determinant_vector,
    evaluate_state,
    hydrogens,
    invoke,
    invoke_json,
    magnet,
    mean_field,
    mo_integrals,
)

import nomagic
from nomagic import models

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*S_z|.*spin-contaminated")]
STRETCHED_N2 = "N 0 0 0; N 0 0 2.4"
CARBENE = "C 0 0 0; H 0 0.86 0.70; H 0 -0.86 0.70"


def model_uhf(one_body, two_body, alpha, beta):
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.spin, molecule.incore_anyway = len(alpha) + len(beta), len(alpha) - len(beta), True
    field = scf.UHF(molecule)
    field.get_hcore, field.get_ovlp, field._eri = lambda *_: one_body, lambda *_: np.eye(len(one_body)), two_body
    return field.run(np.array([alpha.T @ alpha, beta.T @ beta]))


def uhf_from_atoms(atoms, basis, spins):
    """PySCF's UHF from atoms that have the signed `spins`."""
    molecule = gto.M(atom=atoms, basis=basis, spin=sum(spins), verbose=0)
    densities = [
        mean_field([atom], basis, scf.UHF, spin=abs(spin), unit="bohr").make_rdm1()[:: np.sign(spin)]
        for atom, spin in zip(molecule._atom, spins, strict=True)
    ]
    return scf.UHF(molecule).run(np.array([block_diag(*part) for part in zip(*densities, strict=True)]), conv_tol=1e-11)


@pytest.mark.parametrize(
    ("centres", "couplings", "two_sz"),
    [
        ((4, 4), {(0, 1): 0.05}, 0),
        ((5, 2), {(0, 1): 0.06}, 3),
        ((3, 3, 3), {(0, 1): 0.05, (1, 2): 0.07, (0, 2): 0.06}, 3),
        ((3, 3, 3), {(0, 1): 0.05, (1, 2): 0.07, (0, 2): 0.06}, -3),
        ((3, 3, 3, 3), {(0, 1): 0.05, (2, 3): 0.05, (0, 2): 0.07, (1, 3): 0.07, (0, 3): 0.06, (1, 2): 0.06}, 0),
    ],
)
def test_the_best_order_of_magnetic_centres_is_found_in_mixed_orbitals(centres, couplings, two_sz):
    one_body, two_body, orbitals = magnet(centres, couplings)
    orders = [signs for signs in product([1, -1], repeat=len(centres)) if np.dot(signs, centres) == abs(two_sz)]
    spins = [
        [np.vstack([o for o, s in zip(orbitals, signs, strict=True) if s == up]) for up in (1, -1)] for signs in orders
    ]
    best = min(model_uhf(one_body, two_body, *pair).e_tot for pair in spins)
    electrons = (sum(centres) + two_sz) // 2, (sum(centres) - two_sz) // 2
    result = nomagic.solve(nomagic.Fermions(one_body, two_body, electrons), 1, rounds=0)
    assert result.properties["start_energy"] == pytest.approx(best, abs=1e-6)
    assert result.energy == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("project", [False, True])
def test_a_broken_triple_bond_falls_from_its_best_determinant(project, seed):
    best, mf = uhf_from_atoms(STRETCHED_N2, "sto-3g", (3, -3)).e_tot, mean_field(STRETCHED_N2)
    energies = [nomagic.solve(mf, count, seed, project=project, rounds=0).energy for count in (1, 2, 4)]
    assert energies[0] <= best + 1e-8
    assert energies[0] > energies[1] > energies[2]


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("kind", [scf.RHF, scf.UHF])
def test_the_search_serves_frozen_cores_and_fitted_integrals(kind, fit):
    mf = kind(gto.M(atom=STRETCHED_N2, verbose=0))
    result = nomagic.solve((mf.density_fit() if fit else mf).run(), 1, frozen=2, rounds=0)
    assert result.energy == pytest.approx(uhf_from_atoms(STRETCHED_N2, "sto-3g", (3, -3)).e_tot, abs=1e-3)


def test_the_output_names_a_start_well_below_the_reference_and_no_other():
    assert "a single determinant with <S^2> = 2.9" in invoke("run", STRETCHED_N2, "-n", 1).stdout
    assert "Start" not in invoke("run", WATER, "-n", 1).stdout


def test_an_excited_mean_field_is_replaced_before_its_core_is_frozen(tmp_path):
    arguments = ["run", "Fe 0 0 0", "--basis", "6-31g", "--spin", 4, "--frozen-core", "-n", 1, "--rounds", 0]
    found = invoke_json(*arguments, "--out", tmp_path / "fe.h5")
    iron = gto.M(atom="Fe", basis="6-31g", spin=4, symmetry="D2h", verbose=0)
    shells = {"Ag": (6, 5), "B1g": (1, 0), "B2g": (1, 0), "B3g": (1, 0)}  # 3d⁶ 4s²
    ground = scf.ROHF(iron).set(irrep_nelec=shells).newton().run().e_tot
    assert found["reference_energy"] == pytest.approx(ground, abs=2e-4)
    assert found["energy"] > found["reference_energy"] - 0.01
    assert invoke_json(*arguments, "--out", tmp_path / "fe.h5", "--resume") == found


def test_a_triplet_from_a_closed_shell_is_called_one():
    mf = mean_field(CARBENE)
    with pytest.warns(nomagic.NomagicWarning, match="S = 1 on average, which exceeds S_z = 0: --project-spin"):
        nomagic.solve(mf, 4, project=True)
    with pytest.warns(nomagic.NomagicWarning, match="at 0.7: the state has S = 1 on average, which exceeds S_z"):
        nomagic.scan(CARBENE.replace("0.70", "{z}"), [0.7], components=4, project=True)


@pytest.fixture(scope="module")
def chain():
    """H4 with broken bonds, and two of its UHF solutions: the lowest, then a higher one."""
    atoms = hydrogens(4, 2.0)
    return mean_field(atoms), *(uhf_from_atoms(atoms, "sto-3g", spins) for spins in ((1, -1, 1, -1), (1, 1, -1, -1)))


def occupied(field):
    return [orbitals[:, filled > 0] for orbitals, filled in zip(field.mo_coeff, field.mo_occ, strict=True)]


def test_coefficients_alone_are_those_of_a_dense_eigenproblem(chain):
    mf, *fields = chain
    rng = np.random.default_rng(0)
    alpha, beta = (np.array(spin) @ rng.normal(size=(2, 2, 2)) for spin in zip(*map(occupied, fields), strict=True))
    to_mo = mf.mo_coeff.T @ mf.get_ovlp()
    vectors = np.array([determinant_vector(to_mo @ a, to_mo @ b).ravel() for a, b in zip(alpha, beta, strict=True)])
    levels = eigh(vectors @ dense_fermions(*mo_integrals(mf), (2, 2)) @ vectors.T, vectors @ vectors.T)[0]
    for start in (nomagic.Determinants(alpha, beta), nomagic.Determinants(alpha, beta, [0.1, 2]), fields):
        result = nomagic.solve(mf, start=start, method="fixed", roots=2)
        assert result.energies == pytest.approx(levels + mf.energy_nuc(), abs=1e-9)
        assert (result.components, result.converged) == (2, True)


@pytest.mark.parametrize(
    "options", [{}, {"project": True}, {"project_spin": True}, {"project": True, "project_spin": True}]
)
def test_a_start_is_where_the_run_begins_and_never_below_its_end(chain, options):
    mf, _, higher = chain
    fixed = nomagic.solve(mf, start=higher, method="fixed", **options)
    assert abs(np.linalg.det(fixed.wavefunction.alpha[0].T @ mf.get_ovlp() @ occupied(higher)[0])) == pytest.approx(1)
    seen = []
    result = nomagic.solve(mf, 2, start=higher, progress=seen.append, **options)
    assert any(abs(step.energy - fixed.energy) < 1e-6 for step in seen)
    assert result.energy <= fixed.energy
    assert "start_energy" not in result.properties
    if "project_spin" not in options:
        assert fixed.energy <= higher.e_tot + 1e-9


@pytest.mark.parametrize("options", [{}, {"project": True}, {"method": "evolve", "time_steps": 2}])
def test_a_good_start_survives_a_run_that_is_cut_short(options):
    mf = mean_field(WATER)
    good = nomagic.solve(mf, 4, rounds=0)
    for start in (good, good.wavefunction):
        assert nomagic.solve(mf, 4, 1, start=start, max_iterations=1, rounds=0, **options).energy <= good.energy + 1e-9


def test_the_pyscf_method_takes_a_start_in_every_way():
    mf = mean_field(LIH)
    good = nomagic.NOMAGIC(mf, 4).run()
    for calc in (
        nomagic.NOMAGIC(mf, 4, method="fixed").run(start=good.result),
        nomagic.NOMAGIC(mf, 4, method="fixed").run(good.wavefunction),
        nomagic.NOMAGIC(mf, 4, method="fixed", start=good).run(),
    ):
        assert calc.e_tot == pytest.approx(good.e_tot, abs=1e-9)


def test_the_command_takes_a_start(tmp_path):
    first = invoke_json("run", LIH, "-n", 3, "--out", tmp_path / "s.h5")
    again = invoke_json("run", LIH, "-n", 3, "--start", tmp_path / "s.h5", "--method", "fixed")
    assert again["energy"] == pytest.approx(first["energy"], abs=1e-9)


def test_a_frozen_core_is_found_among_the_orbitals_or_left_out():
    mf, broken = mean_field(STRETCHED_N2), uhf_from_atoms(STRETCHED_N2, "sto-3g", (3, -3))
    alpha, beta = occupied(broken)
    for start in (
        broken,
        nomagic.Determinants(alpha[:, ::-1], beta[:, ::-1]),
        nomagic.Determinants(alpha[:, 2:], beta[:, 2:]),
    ):
        result = nomagic.solve(mf, frozen=2, start=start, method="fixed")
        assert result.energy == pytest.approx(broken.e_tot, abs=1e-4)
        assert evaluate_state(result.wavefunction, mf.mol) == pytest.approx((1, result.energy), abs=1e-9)


def test_the_active_space_solver_searches_and_takes_a_start():
    mf = mean_field(STRETCHED_N2)
    cas = mcscf.CASCI(mf, 6, 6)
    cas.fcisolver = nomagic.FCISolver(1)
    assert cas.kernel()[0] < mcscf.CASCI(mf, 6, (6, 0)).kernel()[0]  # opposed atoms lie below aligned ones
    closed = nomagic.Determinants(np.eye(6)[:, :3], np.eye(6)[:, :3])
    cas.fcisolver = nomagic.FCISolver(1, method="fixed")
    assert cas.kernel(ci0=closed)[0] == pytest.approx(mf.e_tot, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nomagic.Determinants(np.ones(2), np.ones(2)), "orbitals as columns"),
        (lambda: nomagic.Determinants(np.ones((2, 1)), np.ones((3, 1))), "same numbers"),
        (lambda: nomagic.Determinants(1j * np.ones((2, 1)), np.ones((2, 1))), "complex"),
        (lambda: nomagic.Determinants(np.ones((2, 1)), np.ones((2, 1)), [1, 2]), "as many coefficients"),
        (lambda: nomagic.Determinants(np.zeros((2, 1)), np.ones((2, 1))), "linearly dependent"),
        (lambda: nomagic.Determinants(np.ones((3, 1)), np.ones((3, 1))), "2 electrons in 3 basis functions"),
        (lambda: nomagic.Determinants(np.eye(2), np.ones((2, 0))), "2 \\+ 0 active electrons"),
        (lambda: scf.UHF(gto.M(atom=H2)), "run it first"),
        (lambda: nomagic.solve(models.xxz(models.chain(2)), 1), "not made of determinants"),
        (lambda: "state.h5", "no such file"),
        (lambda: 1.5, "not a float"),
        (lambda: None, "give one"),
        (lambda: [mean_field(H2)] * 3, "keeps them all"),
    ],
)
def test_starts_that_are_refused(make, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        nomagic.solve(mean_field(H2), 2, start=make(), method="fixed")


def test_a_start_with_no_part_in_the_sector():
    mf = mean_field(H2)
    options = {"start": mf, "multiplicity": 3, "project_spin": True}
    assert nomagic.solve(mf, 2, **options).energy == pytest.approx(mean_field(H2, spin=2).e_tot, abs=1e-8)
    with pytest.raises(nomagic.InputError, match="no part in the chosen spin"):
        nomagic.solve(mf, 2, method="fixed", **options)
