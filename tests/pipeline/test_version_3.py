"""Files that the release with format version 3 wrote, each by the command beside its name."""

import json
import shutil
from pathlib import Path

import pytest
from pyscf import gto, mcscf, scf
from truth import LIH, invoke_json

import nomagic

DATA = Path(__file__).parents[1] / "data"
#: What that release printed for each file with `show --json`.
SHOWN = json.loads((DATA / "v3_shown.json").read_text())
CASSCF = "--active", "2,2", "--optimize-orbitals"
CURVE = "scan", "H 0 0 0; H 0 0 {R}", "--values", "0.7,1.4", "--basis", "6-31g"
DIMER = "H 0 0 0; H 0 0 2", "--basis", "6-31g", "--active", "H 1s", "--optimize-orbitals", "--local-spins"
FINISHED = {
    "spectrum": ["spectrum", LIH, "--frozen-core", "--states", "2,1", "--multiplicities", "1,3", "-n", 3],
    "model_spectrum": ["spectrum", "ising", "--sites", 4, "--states", 3, "-n", 3],
    "casscf_spectrum": ["spectrum", LIH, *CASSCF, "--outer", "nevpt2", "--states", 2, "-n", 2],
    "casscf": ["run", LIH, *CASSCF, "--outer", "nevpt2", "--local-spins", "-n", 2],
    "casscf_ladder": ["ladder", *DIMER, "--outer", "ac0", "--target-error", 1e-4],
    "state_scan": [*CURVE, "--states", 2, "-n", 3],
    "casscf_scan": [*CURVE, *CASSCF, "--outer", "nevpt2", "-n", 2],
    "casscf_state_scan": [*CURVE, *CASSCF, "--states", 2, "-n", 2],
    "x2c_scan": [*CURVE, "--x2c", "-n", 2],
}
pytestmark = pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")


def resumed(name, folder, *arguments):
    return invoke_json(*arguments, "--out", shutil.copy(DATA / f"v3_{name}.h5", folder), "--resume")


def assert_holds(found, old):
    """Every key of `old` is in `found` with its value. Times may differ."""
    if isinstance(old, dict):
        for key in old.keys() - {"seconds"}:
            assert_holds(found[key], old[key])
    elif isinstance(old, list):
        for pair in zip(found, old, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(old, abs=1e-10, rel=1e-9) if isinstance(old, float) else old)


@pytest.mark.parametrize("name", SHOWN)
def test_a_file_opens_whole(name):
    assert_holds(invoke_json("show", DATA / f"v3_{name}.h5"), SHOWN[name])
    assert nomagic.load(DATA / f"v3_{name}.h5").summary()


@pytest.mark.parametrize("name", FINISHED)
def test_finished_work_is_not_done_again(name, tmp_path):
    assert_holds(resumed(name, tmp_path, *FINISHED[name]), SHOWN[name])


def test_a_spectrum_goes_on_to_more_states(tmp_path):
    found = resumed("model_spectrum", tmp_path, "spectrum", "ising", "--sites", 4, "--states", 4, "-n", 3)["states"]
    before = [state["extrapolated_energy"] for state in SHOWN["model_spectrum"]["states"]]
    assert [state["extrapolated_energy"] for state in found[:-1]] == pytest.approx(before, abs=1e-4)


@pytest.mark.parametrize("stage", ["chosen", "optimising"])
def test_a_checkpoint_of_orbitals_goes_on_to_casscf(stage, tmp_path):
    exact = mcscf.CASSCF(scf.RHF(gto.M(atom=LIH, verbose=0)).run(), 2, 2).run().e_tot
    assert resumed(f"{stage}_orbitals", tmp_path, "run", LIH, *CASSCF, "-n", 2)["energy"] == pytest.approx(
        exact, abs=1e-6
    )


def test_a_stopped_scan_goes_on(tmp_path):
    found = resumed("stopped_scan", tmp_path, *FINISHED["casscf_scan"])["points"]
    totals = [point["total_energy"] for point in SHOWN["casscf_scan"]["points"]]
    assert [point["total_energy"] for point in found] == pytest.approx(totals, abs=1e-6)


def test_a_stopped_scan_of_states_goes_on(tmp_path):
    found = resumed("stopped_state_scan", tmp_path, *FINISHED["casscf_state_scan"])["points"]
    for point, old in zip(found, SHOWN["casscf_state_scan"]["points"], strict=True):
        energies = [state["energy"] for state in old["states"]]
        assert [state["energy"] for state in point["states"]] == pytest.approx(energies, abs=1e-6)


def test_an_estimate_keeps_the_names_of_its_parts():
    for estimate in nomagic.load(DATA / "v3_casscf_ladder.h5").estimates:
        assert (estimate.energy, estimate.drop, estimate.shared, estimate.own) == estimate
