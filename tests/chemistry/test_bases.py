"""Bases for single atoms, and fitting bases."""

import h5py
import numpy as np
import pytest
from pyscf import ao2mo, df, fci, gto, scf
from truth import H2, LIH, exact_energy, exact_levels, invoke, invoke_json, mean_field

import nomagic
from nomagic import InputError

pytestmark = pytest.mark.usefixtures("no_search")

TAGGED = "H1 0 0 0; H2 0 0 {}"
SHELLS = {"H1": [[0, [1.0, 1.0]]], "H2": [[0, [0.3, 1.0]]]}


def fitted_fci(field):
    orbitals, size = field.mo_coeff, field.mol.nao
    two_body = ao2mo.restore(1, field.with_df.ao2mo(orbitals), size)
    one_body = orbitals.T @ field.get_hcore() @ orbitals
    return fci.direct_spin1.kernel(one_body, two_body, size, field.mol.nelec, ecore=field.energy_nuc())[0]


@pytest.mark.parametrize(
    "text",
    [
        "BASIS\nH1 S\n1.0 1.0\nH2 S\n0.3 1.0\nEND\n",
        "H S\n1.0 1.0\nh2 S\n0.3 1.0\n",
        "1 0\nS 1 1.0\n1.0 1.0\n****\n2 0\nS 1 1.0\n0.3 1.0\n****\n",
    ],
)
def test_atoms_with_their_own_functions(text, tmp_path):
    (path := tmp_path / "basis").write_text(text)
    exact = exact_levels(mean_field(TAGGED.format(0.74), SHELLS))[0]
    assert nomagic.solve(TAGGED.format(0.74), 4, basis=str(path), project=True).energy == pytest.approx(exact, abs=1e-7)


def test_tags_choose_named_bases_in_a_saved_scan(tmp_path):
    basis, path = "H1=6-31g,H=sto-3g", tmp_path / "scan.h5"
    nomagic.scan(TAGGED.format("{R}"), [0.74], components=4, basis=basis, threads=1, out=path)
    state, exact = nomagic.load(path).compress(0, 4), mean_field(TAGGED.format(0.74), {"H1": "6-31g", "H2": "sto-3g"})
    assert (state.properties["formula"], state.energy) == ("H2", pytest.approx(exact_levels(exact)[0], abs=1e-7))


@pytest.mark.filterwarnings("ignore:.*no atom has that label")
def test_a_tag_that_no_atom_has(tmp_path):
    (path := tmp_path / "basis").write_text("H1 S\n1.0 1.0\n")
    for basis, cause in ((str(path), "only for atoms labelled H1"), ("H3=6-31g,H=sto-3g", "no atom has the label")):
        with pytest.raises(InputError, match=cause):
            nomagic.solve(H2, 1, basis=basis)


@pytest.mark.filterwarnings("ignore:Basis may be available")
@pytest.mark.parametrize("atom", [LIH, "He 0 0 0; ghost-Be 0 0 2", "Mg 0 0 0"])
def test_an_element_that_the_default_fitting_basis_lacks(atom):
    molecule = gto.M(atom=atom, basis="6-31g", verbose=0)
    expected = scf.RHF(molecule).density_fit(df.make_auxbasis(molecule)).run(conv_tol=1e-11).e_tot
    found = nomagic.solve(atom, 1, basis="6-31g", density_fit=True, relax=False)
    assert found.properties["reference_energy"] == pytest.approx(expected, abs=1e-8)
    with pytest.raises(InputError, match="make_auxbasis"):
        nomagic.solve(scf.RHF(molecule).density_fit("cc-pvdz-jkfit"), 1)


@pytest.mark.parametrize("command", [["run", H2], ["ladder", H2], ["scan", "H 0 0 0; H 0 0 {R}", "--values", "0.74"]])
def test_a_chosen_fitting_basis_is_used_and_checked_on_resume(command, tmp_path):
    run = *command, "-n", 4, "--threads", 1, "-o", tmp_path / "a.h5"
    found = invoke_json(*run, "--auxbasis", "cc-pvtz-jkfit")
    energy = found.get("energy") or (found["states"][0]["energy"] if "states" in found else None)
    exact = fitted_fci(mean_field(H2, kind=lambda molecule: scf.RHF(molecule).density_fit("cc-pvtz-jkfit")))
    assert (energy or found["points"][0]["union_energy"]) == pytest.approx(exact, abs=1e-8)
    assert invoke_json(*run, "--auxbasis", "cc-pvtz-jkfit", "--resume")["auxbasis"] == "cc-pvtz-jkfit"
    for flags in (["--density-fit"], ["--auxbasis", "cc-pvqz-jkfit"]):
        outcome = invoke(*run, *flags, "--resume")
        assert (outcome.exit_code, "cc-pvtz-jkfit there" in outcome.stderr) == (2, True)


def test_a_scan_with_no_fitting_basis_saves_no_such_key(tmp_path):
    nomagic.scan("H 0 0 0; H 0 0 {R}", [0.74], components=1, density_fit=True, threads=1, out=tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert b"density_fit" in file.attrs["settings"] and b"auxbasis" not in file.attrs["settings"]


def test_fitting_bases_from_files_and_faulty_ones(tmp_path):
    (path := tmp_path / "basis").write_text(
        'BASIS "ao basis"\nH S\n0.4 1.0\nEND\nBASIS "cd basis"\nH S\n0.9 1.0\nEND\n'
    )
    field = scf.RHF(gto.M(atom=H2, basis=[[0, [0.4, 1.0]]], verbose=0)).density_fit([[0, [0.9, 1.0]]]).run()
    assert nomagic.solve(H2, 4, basis=str(path), auxbasis=str(path)).energy == pytest.approx(
        fitted_fci(field), abs=1e-7
    )
    for name, cause in (("cc-pvdz-jkfit", "has no functions for Li"), ("nothing", "unknown fitting basis")):
        with pytest.raises(InputError, match=cause):
            nomagic.solve(LIH, 1, auxbasis=name)
    with pytest.warns(nomagic.NomagicWarning, match="not made for exchange"):
        nomagic.solve(H2, 1, auxbasis="cc-pvdz-ri")


def test_a_second_order_solver_has_the_integrals_of_its_energy():
    plain = scf.RHF(gto.M(atom=H2, basis="6-31g", verbose=0))
    found = nomagic.solve(plain.newton().density_fit(), 6, gradient=True)
    assert found.energy == pytest.approx(exact_energy(H2, "6-31g"), abs=1e-8)
    np.testing.assert_allclose(np.sum(found.properties["gradient"], axis=0), 0, atol=1e-8)
    inner = plain.density_fit("cc-pvtz-jkfit")
    found = nomagic.solve(inner.newton().density_fit("weigend").run(), 6)
    assert found.energy == pytest.approx(fitted_fci(inner.run()), abs=1e-8)
