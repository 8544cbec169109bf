"""Spectra against dense diagonalisation and explicit CI vectors."""

import numpy as np
import pytest
from draws import PAULI, hubbard_integrals
from hypothesis import given, settings, strategies as st
from pyscf import fci, gto, scf
from pyscf.tools import fcidump, molden
from truth import (
    LIH,
    dense_sites,
    exact_spin_levels,
    hydrogens,
    invoke,
    invoke_json,
    judged,
    levels_of_spin,
    mean_field,
    random_integrals,
)

import nomagic
from nomagic import models
from nomagic.wording import ELECTRONVOLTS

pytestmark = pytest.mark.usefixtures("no_exact")
H2 = "H 0 0 0; H 0 0 0.74"


def assert_covered(found, exact):
    exact = np.sort(exact)
    assert found.target_met
    for state, gap in zip(found.states, exact - exact[0], strict=True):
        assert abs(state.excitation - gap) <= max(2 * state.excitation_error, 1e-6)


@pytest.fixture(scope="module")
def hydride():
    field = mean_field(LIH)
    return field, nomagic.spectrum(field, (4, 3), (1, 3), exact=False)


def test_levels_terms_and_true_energies(hydride):
    field, found = hydride
    assert_covered(found, np.r_[exact_spin_levels(field, 1)[:4], exact_spin_levels(field, 3)[:3]])
    assert [state.label for state in found.states] == ["¹Σ⁺", "³Σ⁺", "¹Σ⁺", "³Π", "³Π", "¹Π", "¹Π"]
    assert [state.level for state in found.states] == [0, 1, 2, 3, 3, 4, 4]
    for state in found.states:
        spin = (state.multiplicity**2 - 1) / 4
        assert judged(state.result.wavefunction, field.mol) == pytest.approx((1, state.energy, spin), abs=1e-8)
    assert abs(found.state(0).wavefunction.overlap(found.state(2).wavefunction)) < 1e-3


def test_strengths_dipoles_and_characters_against_ci_vectors(hydride):
    field, found = hydride
    solver = fci.FCI(field, singlet=True)
    energies, vectors = solver.kernel(nroots=4)
    positions = field.mo_coeff.T @ field.mol.intor("int1e_r") @ field.mo_coeff
    singlets = [state for state in found.states if state.multiplicity == 1]
    for state, energy, vector in list(zip(singlets, energies, vectors, strict=True))[1:]:
        densities = np.array(solver.trans_rdm1s(vector, vectors[0], 6, 4))
        moment = np.tensordot(positions, densities.sum(axis=0))
        assert state.oscillator_strength == pytest.approx(2 / 3 * (energy - energies[0]) * moment @ moment, abs=3e-4)
        assert state.single_character == pytest.approx(np.square(densities).sum(), abs=3e-3)
        dipole = field.dip_moment(dm=field.mo_coeff @ solver.make_rdm1(vector, 6, 4) @ field.mo_coeff.T, verbose=0)
        assert state.to_dict()["dipole"] == pytest.approx(dipole, abs=0.02)
    assert [state.oscillator_strength for state in found.states if state.multiplicity == 3] == [0, 0, 0]
    assert found.states[1].single_character > 0.8


def test_transition_orbitals_and_pictures(hydride, tmp_path):
    _, found = hydride
    nomagic.export(found, "nto", tmp_path / "nto.molden", root=2)
    molecule, levels, orbitals, weights, *_ = molden.load(str(tmp_path / "nto.molden"))
    holes = orbitals[:, levels < 0]
    np.testing.assert_allclose(holes.T @ molecule.intor("int1e_ovlp") @ holes, np.eye(holes.shape[1]), atol=1e-6)
    assert weights.sum() / 2 == pytest.approx(found.states[2].single_character, abs=1e-3)
    with pytest.raises(nomagic.InputError, match="--root"):
        nomagic.export(found, "nto", tmp_path / "none.molden")
    band, diagram = nomagic.plot(found, tmp_path / "spectrum.png").axes
    assert band.lines[0].get_ydata()[-1] == pytest.approx(2 * found.states[-1].oscillator_strength, abs=1e-5)
    assert r"$\mathrm{^{3}Π}$" in [text.get_text() for text in diagram.texts]


def test_a_double_excitation_is_not_missed():
    """As a square of hydrogens opens into a rectangle, its second singlet has two electrons moved."""
    field = mean_field("H 0 0 0; H 0 0 1.1; H 0 1.4 0; H 0 1.4 1.1")
    found = nomagic.spectrum(field, 3)
    assert_covered(found, exact_spin_levels(field, 1)[:3])
    assert [state.label for state in found.states[:2]] == ["¹Ag", "¹Ag"]
    assert found.states[1].single_character < 0.25
    assert "2 ¹Ag" in found.summary() and "(double)" in found.summary()


def test_the_default_spin_is_the_ground_state_s():
    found = nomagic.spectrum("C 0 0 0", 3, frozen_core=True)
    assert [(state.label, state.excitation) for state in found.states] == [("³P", 0)] * 3


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_random_hamiltonians_without_symmetry(seed):
    one_body, two_body = random_integrals(np.random.default_rng(seed), 4)
    found = nomagic.spectrum(nomagic.Fermions(one_body, two_body, (2, 1)), 3, 2, seed=seed)
    assert_covered(found, levels_of_spin(one_body, two_body, (2, 1), 2)[:3])


def test_a_spin_model_with_its_degenerate_levels():
    terms = [(1.0, dict.fromkeys((site, site + 1), np.array(PAULI[axis]))) for site in range(3) for axis in "XYZ"]
    found = nomagic.spectrum(models.xxz(models.chain(4)), 5)
    assert_covered(found, np.linalg.eigvalsh(dense_sites([2] * 4, terms))[:5])
    assert found.to_dict()["states"][1]["excitation_ev"] is None


def test_a_ready_model_and_an_fcidump_on_the_command_line(tmp_path):
    exact = levels_of_spin(*hubbard_integrals(models.chain(3, periodic=False), 4.0), (2, 1), 2)[:2]
    found = invoke_json("spectrum", "hubbard", "--sites", 3, "--states", 2, "--multiplicities", 2)
    assert [state["extrapolated_energy"] for state in found["states"]] == pytest.approx(exact, abs=1e-6)
    fcidump.from_scf(field := mean_field(H2), str(tmp_path / "FCIDUMP"))
    found = invoke_json("spectrum", tmp_path / "FCIDUMP", "--states", "3,1", "--multiplicities", "1,3")
    exact = np.sort(np.r_[exact_spin_levels(field, 1), exact_spin_levels(field, 3)])
    assert [state["excitation_ev"] for state in found["states"]] == pytest.approx(ELECTRONVOLTS * (exact - exact[0]))


def test_a_file_resumes_with_more_states_and_a_tighter_gap(tmp_path):
    atoms = hydrogens(4, 1.2)
    arguments = "spectrum", atoms, "--out", tmp_path / "s.h5", "--resume", "--multiplicities", 1
    early = invoke_json(*arguments, "--states", 2, "-n", 2, "--max-time", 1e-6)
    assert (early["target_met"], early["stop_reason"], early["lower_state_search"]) == (False, "time limit", None)
    small = invoke_json(*arguments, "--states", 2, "-n", 2)
    assert small == invoke_json(*arguments, "--states", 2, "-n", 2) == invoke_json("show", tmp_path / "s.h5")
    invoke_json(*arguments, "--states", 3, "--gap-error", 1e-3)
    assert_covered(found := nomagic.load(tmp_path / "s.h5"), exact_spin_levels(mean_field(atoms), 1)[:3])
    assert invoke_json("extract", tmp_path / "s.h5", "--value", 1)["energy"] == found.states[1].energy
    assert "other geometry" in invoke("spectrum", hydrogens(4, 1.3), *arguments[2:], "--states", 2).stderr


def test_states_side_by_side_on_threads(monkeypatch):
    monkeypatch.setattr("nomagic.solver.assembly._CHEAP_PAIR", 0)
    field = mean_field(H2, "6-31g")
    assert_covered(nomagic.spectrum(field, 3, 1, threads=2), exact_spin_levels(field, 1)[:3])


def test_one_sector_and_a_uhf_mean_field():
    field = scf.UHF(gto.M(atom=hydrogens(3, 1.0), spin=1, verbose=0)).run()
    found = nomagic.spectrum(field, 2, sector="Ag")
    assert [state.label for state in found.states] == ["²Σg⁺"] * 2
    assert found.states[0].extrapolated_energy == pytest.approx(exact_spin_levels(field.to_rhf(), 2)[1], abs=1e-6)


def test_a_scan_of_several_states(tmp_path):
    template, values = "H 0 0 0; H 0 0 {R}", [0.5, 3.0]
    found = nomagic.scan(
        template, values, states=(3, 1), multiplicities=(1, 3), out=tmp_path / "c.h5", csv=tmp_path / "c.csv"
    )
    fields = [mean_field(template.format(R=value)) for value in values]
    exact = np.array([np.sort(np.r_[exact_spin_levels(own, 1), exact_spin_levels(own, 3)]) for own in fields])
    summary = found.to_dict()
    relative = [[state["relative_ev"] for state in point["states"]] for point in summary["points"]]
    np.testing.assert_allclose(relative, ELECTRONVOLTS * (exact - exact.min()), atol=1e-5)
    assert summary["curves"] == ["¹Σg⁺", "³Σu⁺", "¹Σu⁺", "2 ¹Σg⁺"]
    assert nomagic.load(tmp_path / "c.h5").summary() == found.summary()
    assert len((tmp_path / "c.csv").read_text().splitlines()) == 9
    assert len(nomagic.plot(found).axes) == 2


def test_curves_cross_and_go_on_where_the_point_group_changes():
    """A triangle of hydrogens through its equilateral shape, where its two lowest doublets meet."""
    found = nomagic.scan("H 0 0.6 0; H 0 -0.6 0; H 0 0 {R}", [0.95, 0.6 * 3**0.5, 1.15], states=2, multiplicities=2)
    assert [[state.label for state in point.spectrum.states] for point in found.points] == [
        ["²B₂", "²A₁"],
        ["²E′", "²E′"],
        ["²A₁", "²B₂"],
    ]
    assert (found.points[0].curves, found.points[2].curves) == ((0, 1), (1, 0))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("spectrum", H2), "--states"),
        (("spectrum", H2, "--states", "2;3"), "whole number"),
        (("spectrum", H2, "--states", 0), "at least 1"),
        (("spectrum", H2, "--states", "2,1"), "as many --multiplicities"),
        (("spectrum", H2, "--states", 4), "but there are 3"),
        (("spectrum", H2, "--states", 1, "--multiplicities", "1,1"), "twice"),
        (("spectrum", H2, "--states", 1, "--multiplicities", 2), "must be odd"),
        (("spectrum", H2, "--states", 2, "--sector", "B1u"), "only 1 in the sector"),
        (("spectrum", H2, "--states", 1, "--gap-error", 0), "positive"),
        (("spectrum", H2, "--states", 1, "--sites", 4), "ready model"),
        (("spectrum", "ising", "--sites", 2, "--states", 1, "--multiplicities", 1), "only for electrons"),
        (("scan", "H 0 0 0; H 0 0 {R}", "--values", 1, "--states", 2, "--pt2"), "--pt2 does not apply"),
        (("scan", "H 0 0 0; H 0 0 {R}", "--values", 1, "-n", 2, "--gap-error", 0.1), "give --states"),
    ],
)
def test_refusals(arguments, cause):
    outcome = invoke(*arguments)
    assert outcome.exit_code == 2 and cause in outcome.stderr
