"""Files that the release with format version 2 wrote, each by the command beside its name."""

import shutil
from pathlib import Path

import pytest
from pyscf import gto
from truth import LIH, evaluate_state, invoke_json

import nomagic

DATA = Path(__file__).parents[1] / "data"
RUNS = {
    "spin_projected": (["run", LIH, "--frozen-core", "--project", "--project-spin", "--pt2"], 3),
    "blocks": (["model", "heisenberg", "--sites", 6, "--periodic", "--block", 2, "--project"], 3),
    "lattice": (["model", "hubbard", "--sites", 6, "--periodic", "--project"], 3),
    "unlabelled": (["run", DATA / "chain.fcidump", "--project"], 3),
    "pauli": (["run", DATA / "parities.pauli", "--project"], 1),
    "ladder": (["ladder", "H 0 0 0; H 0 0 2"], 2),
}
pytestmark = pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")


def resumed(name, folder, *arguments):
    return invoke_json(*arguments, "--out", shutil.copy(DATA / f"v2_{name}.h5", folder), "--resume")


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_and_resumes(name, tmp_path):
    (command, count), saved = RUNS[name], nomagic.load(DATA / f"v2_{name}.h5")
    warnings = ["the Hamiltonian has no symmetry to project on"] * (name == "pauli")
    assert resumed(name, tmp_path, *command, "-n", count) == saved.to_dict() | {"warnings": warnings}
    larger = resumed(name, tmp_path, *command, "-n", count + 2)
    assert larger.get("states", [larger])[0]["energy"] <= saved.energies[0] + 1e-9
    assert larger.get("sector") == saved.to_dict().get("sector")


def test_a_run_to_a_target_goes_on_without_projection(tmp_path):
    saved = nomagic.load(DATA / "v2_target.h5")
    assert evaluate_state(saved.wavefunction, gto.M(atom=LIH)) == pytest.approx((1, saved.energy), abs=1e-9)
    found = resumed("target", tmp_path, "run", LIH, "--frozen-core", "--target-error", 1e-6)
    assert found["target_met"]
    assert found["energy"] < saved.energy
    assert "sector" not in found


def test_a_scan_and_an_afqmc_run_resume(tmp_path):
    curve = "H 0 0 0; H 0 0 {R}", "--values", "0.7,1.4", "--basis", "6-31g", "--project-spin", "--target-error", 1e-3
    assert resumed("scan", tmp_path, "scan", *curve)["points"] == nomagic.load(DATA / "v2_scan.h5").to_dict()["points"]
    assert nomagic.load(DATA / "v2_afqmc.h5").steps == 30
    assert resumed("afqmc", tmp_path, "afqmc", DATA / "v2_spin_projected.h5", "--max-steps", 50)["steps"] == 50
