import numpy as np
import pytest
from pyscf import fci, gto, scf
from scipy.spatial.transform import Rotation
from truth import (
    H2,
    H4,
    LIH,
    WATER,
    dense_bosons,
    dense_fermions,
    dense_sites,
    evaluate_file,
    evaluate_state,
    exact_levels,
    mean_field,
)

import nomagic
from nomagic import models
from nomagic.ansatz.products.operator import PAULI

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:.*spin-contaminated")]


def test_a_tilted_molecule_with_rounded_coordinates_keeps_its_symmetry(tmp_path):
    upright = gto.M(atom=WATER)
    positions = (Rotation.random(random_state=1).apply(upright.atom_coords("angstrom")) + 0.3).round(4)
    mf = mean_field(list(zip(upright.elements, positions, strict=True)))
    result = nomagic.solve(mf, 4, project=True, out=tmp_path / "state.h5")
    assert (result.components, result.properties["expanded_components"], len(result.wavefunction)) == (4, 32, 32)
    assert (result.properties["symmetry"], result.properties["sector"]) == ("C2v and spin flip", "A1,even")
    assert evaluate_file(tmp_path / "state.h5", mf.mol) == pytest.approx((1, result.energy), abs=1e-9)
    assert fci.FCI(mf).kernel()[0] < result.energy < nomagic.solve(mf, 4).energy - 1e-3


@pytest.mark.parametrize(("sector", "irrep", "spin"), [("B1u,odd", "B1u", 2), ("b1u,even", "B1u", 0)])
def test_a_chosen_sector(sector, irrep, spin):
    solver = fci.addons.fix_spin_(fci.FCI(mean_field(H2, "6-31g", symmetry="D2h")), shift=2, ss=spin)
    result = nomagic.solve(mean_field(H2, "6-31g"), 4, sector=sector)
    assert result.energy == pytest.approx(solver.kernel(wfnsym=irrep)[0], abs=1e-6)
    assert result.properties["s2"] == pytest.approx(spin, abs=1e-6)


def test_the_lowest_sector_need_not_be_the_mean_field_s():
    mf = mean_field("N 0 0 0; H 0 0 1.04")
    result = nomagic.solve(mf, 6, project=True)
    assert result.properties["sector"] == "A2,odd"
    assert result.energy == pytest.approx(exact_levels(mf)[0], abs=1e-5)


def test_a_singlet_above_a_triplet():
    mf = mean_field("N 0 0 0; H 0 0 1.04")
    result = nomagic.solve(mf, 30, multiplicity=1)
    assert result.energy == pytest.approx(exact_levels(mf)[1], abs=1e-5)
    assert result.properties["s2"] < 1e-4
    few = nomagic.solve(mf, 2, multiplicity=1)
    assert evaluate_state(few.wavefunction, mf.mol) == pytest.approx((1, few.energy), abs=1e-9)


@pytest.mark.parametrize("project", [False, True])
def test_singlet_roots_far_above_a_triplet(project, tmp_path):
    mf = mean_field("H 0 0 0; He 0 0 0.77", charge=1)
    singlets = np.delete(exact_levels(mf), 1)
    options = {"roots": 3, "multiplicity": 1, "project": project, "out": tmp_path / "state.h5"}
    result = nomagic.solve(mf, 4, **options)
    assert result.energies == pytest.approx(singlets, abs=1e-6)
    assert nomagic.solve(mf, 5, resume=True, **options).energies == pytest.approx(singlets, abs=1e-6)
    with pytest.raises(nomagic.InputError, match="only 3 states of multiplicity 1"):
        nomagic.solve(mf, 4, roots=4, multiplicity=1)


def test_spins_that_mix_at_broken_bonds_are_parted(tmp_path):
    mf = mean_field("O 0 0 0; H 0 2.3 1.8; H 0 -2.3 1.9", "6-31g")
    calc = nomagic.NOMAGIC(mf, ndet=16, frozen=1, project=True, out=tmp_path / "state.h5").run()
    assert calc.result.properties["spin_penalty"] > 0
    assert calc.spin_square()[0] < 0.02
    assert evaluate_file(tmp_path / "state.h5", mf.mol) == pytest.approx((1, calc.e_tot), abs=1e-9)
    longer = nomagic.NOMAGIC(mf, ndet=17, frozen=1, project=True, out=tmp_path / "state.h5", resume=True, rounds=0)
    assert longer.run().result.properties["spin_penalty"] == calc.result.properties["spin_penalty"]


def test_a_ground_state_of_high_spin_is_left_so():
    """Four sites with a weak ferromagnetic exchange: the quintet lies under the singlets by less than the penalty."""
    two_body = np.zeros((4, 4, 4, 4))
    for i, j in np.ndindex(4, 4):
        two_body[i, j, i, j] = two_body[i, j, j, i] = 1.0 if i == j else 1e-3 * (1 + 0.1 * i * j)
    one_body = np.diag([0.0, 0.01, 0.03, 0.04])
    result = nomagic.solve(nomagic.Fermions(one_body, two_body, (2, 2)), 16, project=True)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(dense_fermions(one_body, two_body, (2, 2)))[0], abs=1e-7)
    assert result.properties["s2"] == pytest.approx(6, abs=1e-3)


def test_contamination_is_warned_of():
    with pytest.warns(nomagic.NomagicWarning, match="spin-contaminated"):
        nomagic.solve(mean_field("H 0 0 0; H 0 0 3"), 1)


@pytest.mark.parametrize("frozen", [None, 1])
@pytest.mark.parametrize("kind", [scf.ROHF, scf.UHF])
def test_open_shells_and_frozen_cores(kind, frozen):
    mf = mean_field("O 0 0 0; H 0 0 0.97", kind=kind, spin=1)
    calc = nomagic.NOMAGIC(mf, 3, frozen, project=True).run()
    assert calc.result.properties["sector"] in ("B1", "B2")
    assert evaluate_state(calc.wavefunction, mf.mol) == pytest.approx((1, calc.e_tot), abs=1e-9)


@pytest.mark.parametrize("fit", [False, True])
def test_a_field_that_breaks_the_symmetry_is_not_projected_away(fit):
    mf = scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0))
    mf = mf.density_fit() if fit else mf
    core = mf.get_hcore() + 0.05 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    result = nomagic.solve(mf.run(), 8, project=True)
    assert result.properties["symmetry"] == "spin flip"
    assert result.energy == pytest.approx(nomagic.solve(mf, 8).energy, abs=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sites", [5, 6])
def test_spin_rings_whose_ground_state_has_momentum(sites, is_complex):
    ring = models.chain(sites, periodic=True)
    terms = [(1.0, {i: PAULI[axis], j: PAULI[axis]}) for i, j in ring.edges for axis in "XYZ"]
    matrix = dense_sites([2] * sites, terms)
    result = nomagic.solve(models.heisenberg(ring, complex_components=is_complex), 6, project=True, extrapolate=True)
    vector = result.wavefunction.vector()
    assert result.properties["expanded_components"] == len(result.wavefunction) >= 2 * sites * result.components
    assert not result.properties["sector"].startswith("k=0")
    assert np.vdot(vector, matrix @ vector) == pytest.approx(result.energy, abs=1e-8)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)
    assert result.extrapolation.variance == pytest.approx(
        np.linalg.norm(matrix @ vector - result.energy * vector) ** 2, abs=1e-7
    )


@pytest.mark.parametrize(
    ("operator", "name"),
    [
        (models.transverse_ising(models.rectangle(3, 4, periodic=True)), "3 x 4 translations and spin flip"),
        (models.transverse_ising(models.chain(5)), "spin flip"),
        (models.coupled_oscillators(3, levels=3), "level parity"),
        (
            nomagic.SiteOperator(
                4,
                [(1 + i % 2, {i: "Z", (i + 1) % 4: "Z"}) for i in range(4)]
                + [(1, {i: [[1, 1], [1, 0]]}) for i in range(4)],
            ),
            "2 x 2 translations",
        ),
    ],
)
def test_only_what_commutes_is_used(operator, name):
    result = nomagic.solve(operator, 1, project=True, rounds=0)
    assert result.properties["symmetry"] == name
    assert result.wavefunction.expectation(operator) == pytest.approx(result.energy, abs=1e-8)


def test_lattice_fermions_and_bosons():
    ring, repulsion = models.chain(4, periodic=True), np.zeros((4,) * 4)
    hopping = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    np.fill_diagonal(repulsion, 3.0)
    for system, matrix in (
        (models.hubbard(ring, interaction=3), dense_fermions(hopping, repulsion, (2, 2))),
        (models.bose_hubbard(ring, 3, interaction=3), dense_bosons(hopping, repulsion, 3)),
    ):
        result = nomagic.solve(system, 8, project=True)
        assert result.properties["symmetry"].startswith("4 translations")
        assert result.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-6)


def test_an_unknown_sector_lists_the_known_ones():
    with pytest.raises(nomagic.InputError, match="A1,even"):
        nomagic.solve(mean_field(LIH), 2, sector="E")


def test_no_symmetry_is_a_warning():
    with pytest.warns(nomagic.NomagicWarning, match="no symmetry"):
        assert nomagic.solve(mean_field(H4, spin=2), 2, project=True).properties["expanded_components"] == 2


def test_a_projected_state_that_is_grown_roughly_still_reaches_fci():
    mf = mean_field(LIH, "cc-pvdz")  # 26 components here cost enough for the solver to hurry
    result = nomagic.solve(mf, 26, project=True)
    assert -1e-9 < result.energy - fci.FCI(mf).kernel()[0] < 1e-6
    assert result.converged
