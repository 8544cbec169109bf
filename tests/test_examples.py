import runpy
from pathlib import Path

import numpy as np
import pytest

import nomagic

pytestmark = pytest.mark.usefixtures("no_search")

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("method", ["grow", "evolve"])
def test_a_user_s_own_component(method, tmp_path):
    example = runpy.run_path(EXAMPLES / "07_own_component.py")
    nomagic.solve(example["Gaussians"](), 3, out=tmp_path / "s.h5", method=method, time_steps=5)
    result = nomagic.solve(example["Gaussians"](), 8, out=tmp_path / "s.h5", resume=True, tolerance=1e-11)
    assert -1e-9 < result.energy - np.linalg.eigvalsh(example["HAMILTONIAN"])[0] < 1e-6
    state = nomagic.load(tmp_path / "s.h5").wavefunction
    vector = state.coefficients @ example["gaussians"](state.components)[0]
    assert vector @ example["HAMILTONIAN"] @ vector == pytest.approx(result.energy, abs=1e-8)


def test_the_spin_example_finds_the_free_fermion_energy():
    assert runpy.run_path(EXAMPLES / "03_spins.py")["result"].energy == pytest.approx(-2 / np.sin(np.pi / 20), abs=1e-3)


def test_the_pt2_example_agrees_with_pyscf():
    example = runpy.run_path(EXAMPLES / "08_dynamic_correlation.py")
    assert example["mc"].e_tot == pytest.approx(example["exact"].e_tot, abs=1e-4)
    assert example["ours"] == pytest.approx(example["nevpt2"], abs=1e-4)
    assert example["corrected"].e_tot == pytest.approx(example["nevpt2"], abs=0.02)


def test_the_pair_density_example_agrees_with_pyscf():
    example = runpy.run_path(EXAMPLES / "09_pair_density_functional.py")
    assert example["mc"].e_tot == pytest.approx(example["exact"].e_tot, abs=1e-4)
