import json
import os
import pty
import subprocess

import h5py
import pytest
from pyscf import gto
from truth import H2, LIH, ONE_THREAD, command_line, evaluate_file, exact_energy, invoke, invoke_json, run_process

import nomagic


def test_a_real_process_prints_one_json_object_and_repeats_itself(tmp_path):
    first, second = (
        run_process("run", LIH, "-n", 4, "--threads", 2, "--json", "--out", tmp_path / name) for name in "ab"
    )
    found = json.loads(first.stdout)
    assert found["energy"] == json.loads(second.stdout)["energy"]
    assert found.keys() >= {"energy", "components", "converged", "seconds", "history", "reference_energy", "s2"}
    assert found["history"][-1] == {"components": 4, "energy": found["energy"]}
    assert "4 components" in first.stderr
    assert "\x1b" not in first.stderr
    assert invoke_json("show", tmp_path / "a") == found


def test_a_terminal_gets_live_progress():
    reader, writer = pty.openpty()
    environment = ONE_THREAD | {"TERM": "xterm"}
    with subprocess.Popen(command_line("run", H2, "-n", 2), stderr=writer, stdout=subprocess.DEVNULL, env=environment):
        os.close(writer)
        shown = b""
        while b"components  E = -1.1" not in shown:
            shown += os.read(reader, 4096)
    os.close(reader)
    assert b"\x1b[" in shown


@pytest.mark.parametrize(
    ("charge", "spin", "flags"), [(0, 0, []), (0, 0, ["--frozen-core"]), (1, 1, ["--method", "evolve"]), (1, -1, [])]
)
def test_the_saved_state_has_the_printed_energy(charge, spin, flags, tmp_path):
    atoms = "Li 0.1 0.2 0.3; H 1.5 2.0 1.9"
    found = invoke_json(
        "run", atoms, "--unit", "bohr", "--charge", charge, "--spin", spin, "-n", 3, "--out", tmp_path / "s.h5", *flags
    )
    molecule = gto.M(atom=atoms, unit="bohr", charge=charge, spin=spin)
    assert evaluate_file(tmp_path / "s.h5", molecule) == pytest.approx((1, found["energy"]), abs=1e-9)
    assert (
        exact_energy(atoms, unit="bohr", charge=charge, spin=abs(spin))
        < found["energy"] + 1e-10
        <= found["reference_energy"] + 1e-9
    )
    with h5py.File(tmp_path / "s.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file["alpha"].shape == (found["components"], 6, molecule.nelec[0])


@pytest.mark.parametrize(
    ("flags", "keys", "text"),
    [
        (["--project"], {"expanded_components", "sector"}, "independent"),
        (["--roots", 2], {"energies", "oscillator_strengths"}, "Excitation (eV)"),
        (["--extrapolate", "--no-exact"], {"variance", "extrapolated_energy", "extrapolation_error"}, "not a bound"),
        (["--extrapolate"], {"variance", "extrapolated_energy", "extrapolation_error"}, "solved exactly"),
        (["--gradient"], {"gradient"}, "Ha/bohr"),
        (["--density-fit"], {"hamiltonian"}, "density-fitted"),
        (["--multiplicity", 3], {"s2"}, "2.0000"),
    ],
)
def test_each_option_is_reported_saved_drawn_and_resumed(flags, keys, text, tmp_path):
    arguments = ["run", LIH, "--out", tmp_path / "s.h5", *flags]
    found = invoke_json(*arguments, "-n", 5)
    assert found.keys() >= keys
    assert invoke_json("show", tmp_path / "s.h5") == found
    assert text in invoke("show", tmp_path / "s.h5").stdout
    assert invoke("plot", tmp_path / "s.h5", "--out", tmp_path / "s.png").exit_code == 0
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    more = invoke_json(*arguments, "-n", 7, "--resume")
    assert more.keys() == found.keys()
    assert sum(more["energies"]) <= sum(found["energies"]) + 1e-9


def test_a_multiplicity_sets_the_spin_of_a_model():
    hubbard = ["model", "hubbard", "--sites", 2, "-n", 2, "--multiplicity"]
    found = invoke_json(*hubbard, 3)
    assert (found["energy"], found["s2"]) == pytest.approx((0, 2), abs=1e-9)  # parallel spins cannot hop
    assert "2 electrons cannot have multiplicity 2" in invoke(*hubbard, 2).stderr


def test_a_pauli_sum_is_recognised_by_its_content(tmp_path):
    (tmp_path / "water.xyz").write_text("-3 Z0 Z1\n-2 X0\n-2 X1\n")
    assert invoke_json("run", tmp_path / "water.xyz", "-n", 4)["energy"] == pytest.approx(-5)
    assert "--basis is for geometries" in invoke("run", tmp_path / "water.xyz", "-n", 4, "--basis", "sto-3g").stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Xx 0 0 0; H 0 0 1"], "unknown element 'Xx'"),
        ([H2, "--basis", "cc-pvxz"], "unknown basis"),
        (["U 0 0 0", "--basis", "6-31g"], "no functions for U"),
        ([LIH, "--basis", "H=sto-3g"], "no basis is given for Li"),
        ([H2, "--spin", 1], "charge 0 and spin 1 disagree"),
        ([H2, "--charge", 1], "charge 1 and spin 0 disagree"),
        ([H2, "--charge", 2], "no electrons"),
        (["He 0 0 0", "--spin", 2], "in 1 orbitals"),
        (["H 0 0 0; H 0 0 0"], "on top of each other"),
        (["H 0 0 0; H 0 0 2*0.37"], "not a number"),
        ([H2, "-n", 0], "at least 1"),
        ([H2, "-n", 1000000], "fewer components"),
        ([H2, "--basis", "aug-cc-pv5z", "--max-memory", "1GB"], "density fitting"),
        ([H2, "--unit", "miles"], "unknown unit"),
        ([H2, "--out", "/no/such/folder/h2.h5"], "does not exist"),
        ([H2, "--out", "."], "a folder"),
        ([H2, "--resume"], "--out"),
        ([H2, "--sector", "odd", "--multiplicity", 1], "with a multiplicity"),
        ([H2, "--gradient", "--density-fit"], "not available"),
        (["missing.xyz"], "neither an existing file"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, cause):
    outcome = invoke("run", "-n", 2, *arguments)
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert cause in outcome.stderr


def test_frames_belong_to_scan(tmp_path):
    (tmp_path / "path.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1\n" * 5)
    assert "5 frames" in invoke("run", tmp_path / "path.xyz", "-n", 2).stderr


def test_a_file_is_replaced_only_by_force(tmp_path):
    (path := tmp_path / "s.h5").write_text("precious")
    for flags, cause in (
        ([], "--force"),
        (["--resume"], "not a nomagic file"),
        (["--force", "--basis", "none"], "unknown basis"),
    ):
        assert cause in invoke("run", H2, "-n", 2, "--out", path, *flags).stderr
        assert path.read_text() == "precious"
    assert invoke_json("run", H2, "-n", 2, "--out", path, "--force")["energy"] == nomagic.load(path).energy
