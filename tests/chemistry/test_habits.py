"""The calls that a PySCF user would guess."""

import inspect
import io
import subprocess
import sys

import nbformat
import numpy as np
import pytest
import typer
from matplotlib.image import imread
from nbclient import NotebookClient
from truth import H2, H4, WATER, exact_levels, invoke, invoke_json, mean_field

import nomagic
from nomagic import models
from nomagic.cli.main import app

pytestmark = [pytest.mark.usefixtures("no_search"), pytest.mark.filterwarnings("ignore:the state")]
BH = "B 0 0 0; H 0 0 1.2"


@pytest.mark.parametrize("imports", ["import nomagic, pyscf", "import pyscf.scf, nomagic"])
def test_a_mean_field_has_the_method_in_either_order_of_imports(imports):
    script = f"{imports}; print(type(pyscf.M(atom='He', verbose=0).UHF().NOMAGIC(ndet=3)).__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "NOMAGIC\n"


def test_pyscfs_names_and_the_summary():
    field = mean_field(H2, "6-31g")
    calc = field.NOMAGIC(ndet=16, conv_tol=1e-10, verbose=3).set(stdout=io.StringIO())
    assert "not yet run" in repr(calc)
    calc.run(nroots=3)
    assert (calc.roots, calc.tolerance, calc.components) == (3, 1e-10, 16)
    assert calc.e_states == pytest.approx(exact_levels(field)[:3], abs=1e-6)
    occupations, orbitals = calc.analyze()
    assert (orbitals * occupations) @ orbitals.T == pytest.approx(calc.make_rdm1(ao_repr=True))
    printed = calc.stdout.getvalue()
    assert f"root 1  E = {calc.e_states[1]:.12g}  <S^2> = 2.0000" in printed
    assert "Mulliken" in printed
    assert f"{calc.e_tot:.8f}" in repr(calc)
    assert f"{calc.e_tot:.8f}" in repr(calc.result)


def test_the_ways_to_freeze_a_core_agree():
    field, seen = mean_field(BH), []
    energies = [
        nomagic.solve(field, ndet=8, frozen=1).energy,
        nomagic.solve(field, 8, frozen_core=True).energy,
        nomagic.solve(BH, 8, frozen_core=True).energy,
        nomagic.NOMAGIC(field, components=8, frozen_core=True, progress=seen.append).kernel(),
        invoke_json("run", BH, "--ndet", 8, "--frozen-core")["energy"],
    ]
    assert np.ptp(energies) < 1e-4
    assert seen


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: nomagic.solve(H2, 2, projct=True), "did you mean 'project'"),
        (lambda: nomagic.solve(H2, 2, roots=1, nroots=2), "give only one"),
        (lambda: nomagic.ladder(H2, max_mult=3), "did you mean 'max_multiplicity'"),
        (lambda: nomagic.scan(H2, bases="x"), "did you mean 'basis'"),
        (lambda: nomagic.FCISolver(4, nroot=2), "did you mean 'nroots'"),
        (lambda: mean_field(H2).NOMAGIC(ndets=2), "did you mean 'ndet'"),
        (lambda: mean_field(H2).NOMAGIC().run(extrapolation=True), "did you mean 'extrapolate'"),
        (lambda: models.hubbard(models.chain(2), electron=2), "did you mean 'electrons'"),
        (lambda: nomagic.solve(mean_field(H2), 2, basis="6-31g"), "set it on its molecule"),
        (lambda: nomagic.solve(mean_field(H2).mol, 2), "give its mean field"),
        (lambda: nomagic.solve(models.hubbard(models.chain(2)), 2, charge=1), "charge does not apply"),
        (lambda: nomagic.plot(mean_field(H2)), "cannot plot"),
    ],
)
def test_a_wrong_call_names_the_right_one(call, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        call()


def test_a_misspelt_attribute_is_noticed():
    calc = mean_field(H2).NOMAGIC(2)
    calc.nroot = 2
    with pytest.warns(nomagic.NomagicWarning, match="did you mean 'nroots'"):
        calc.run()


@pytest.mark.parametrize(
    ("name", "twin"), [("run", "solve"), ("ladder", "ladder"), ("scan", "scan"), ("afqmc", "afqmc")]
)
def test_every_option_of_a_command_is_a_keyword_of_its_twin(name, twin):
    known = set(inspect.signature(getattr(nomagic, twin)).parameters)
    options = {own.name for own in typer.main.get_command(app).commands[name].params if own.opts[0].startswith("-")}
    assert options - known == {"as_json", "quiet"}
    assert "Example:" in invoke(name, "--help").stdout


def test_a_calculation_is_drawn_and_exported_by_root(tmp_path):
    field = mean_field(H4)
    calc = field.NOMAGIC(16, nroots=2, out=tmp_path / "s.h5", plot=tmp_path / "low.png", dpi=40).run()
    figure = nomagic.plot(calc, tmp_path / "high.png", dpi=80)
    assert imread(tmp_path / "high.png").shape[0] == 2 * imread(tmp_path / "low.png").shape[0]
    assert (figure.get_suptitle()[:2], figure.axes[0].get_yscale()) == ("H₄", "log")
    nomagic.export(calc, "pyscf", tmp_path / "a.npz", root=1)
    assert (
        invoke("export", tmp_path / "s.h5", "--format", "pyscf", "--root", 1, "-o", tmp_path / "b.npz").exit_code == 0
    )
    for name in ("a.npz", "b.npz"):
        assert np.load(tmp_path / name)["ci"] == pytest.approx(calc.result.wavefunctions[1].ci_vector(field.mo_coeff))
    with pytest.raises(nomagic.InputError, match="no root 2"):
        nomagic.export(calc, "pyscf", tmp_path / "c.npz", root=2)


def test_a_plot_appears_in_a_jupyter_kernel():
    cell = "import nomagic\nnomagic.plot(nomagic.solve(nomagic.models.xxz(nomagic.models.chain(3)), 3))"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    NotebookClient(notebook, timeout=200, kernel_name="python3").execute()
    assert "image/png" in notebook.cells[0].outputs[-1]["data"]


def test_a_geometry_that_loses_its_symmetry_is_reported_once():
    scanner = mean_field(WATER).NOMAGIC(1).nuc_grad_method().as_scanner()
    scanner(WATER)
    with pytest.warns(nomagic.NomagicWarning, match="from C2v to Cs.*project=True") as caught:
        for length in (0.76, 0.77):
            scanner(f"O 0 0 0; H 0 {length} 0.587; H 0 -0.757 0.587")
    assert sum("symmetry" in str(own.message) for own in caught) == 1
