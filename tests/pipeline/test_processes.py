"""Kills, signals and MPI, on real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from pyscf import gto
from truth import (
    LIH,
    ONE_THREAD,
    command_line,
    evaluate_file,
    exact_spin_levels,
    hydrogens,
    invoke_json,
    mean_field,
    run_process,
)

import nomagic

MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
LONG_RUN = ["run", LIH, "--basis", "6-31g", "-n", 8, "--rounds", 100000]
MOLECULE = gto.M(atom=LIH, basis="6-31g")


@contextmanager
def running(command, path, ready=lambda saved: saved.components > 2):
    """A process, once its file satisfies `ready`. The file must open at every look."""
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=ONE_THREAD,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    ) as process:
        try:
            while not (path.exists() and ready(nomagic.load(path))):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_loses_nothing(number, status, tmp_path):
    path = tmp_path / "s.h5"
    with running(command_line(*LONG_RUN, "--out", path, "--json", "--quiet"), path) as process:
        process.send_signal(number)
        output, errors = process.communicate(timeout=100)
    saved = nomagic.load(path)
    assert (process.returncode, saved.converged) == (status, False)
    assert evaluate_file(path, MOLECULE) == pytest.approx((1, saved.energy), abs=1e-9)
    if number != signal.SIGKILL:
        assert json.loads(output)["energy"] == saved.energy
        assert "not converged" in errors
    resumed = invoke_json(*LONG_RUN[:-2], "--out", path, "--resume")
    assert resumed["converged"]
    assert resumed["energy"] <= saved.energy + 1e-10
    assert resumed["history"][0]["components"] == 1


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_scan_keeps_its_finished_points(number, status, tmp_path):
    path = tmp_path / "s.h5"
    arguments = ["scan", "Li 0 0 0; H 0 0 {R}", "--values", "1.2:2.6:0.1", "-n", 3, "--out", path]
    with running(command_line(*arguments, "--threads", 2, "--quiet"), path, lambda saved: True) as process:
        process.send_signal(number)
        process.communicate(timeout=100)  # returns only when the workers have gone too
    assert process.returncode == status
    finished = {point.index: point.local_energy for point in nomagic.load(path).points if point.passes}
    resumed = invoke_json(*arguments, "--resume")
    assert resumed["converged"]
    assert finished
    assert all(resumed["points"][index]["local_energy"] == energy for index, energy in finished.items())


def test_two_ranks_print_and_write_once(tmp_path):
    outcome = run_process(
        "run",
        LIH,
        "--basis",
        "6-31g",
        "-n",
        4,
        "--project",
        "--extrapolate",
        "--json",
        "--out",
        tmp_path / "s.h5",
        prefix=MPIEXEC,
    )
    assert outcome.returncode == 0, outcome.stderr
    assert evaluate_file(tmp_path / "s.h5", MOLECULE) == pytest.approx(
        (1, json.loads(outcome.stdout)["energy"]), abs=1e-9
    )
    refused = run_process("run", LIH, "-n", 0, prefix=MPIEXEC)
    assert (refused.returncode, refused.stderr.count("error:")) == (2, 1)


def test_two_ranks_share_a_scan():
    arguments = ["scan", "Li 0 0 0; H 0 0 {R}", "--values", "1.4:1.8:0.2", "-n", 4]
    shared, local = (
        json.loads(run_process(*arguments, "--json", prefix=MPIEXEC).stdout),
        invoke_json(*arguments, "--threads", 2),
    )
    for ours, theirs in zip(shared["points"], local["points"], strict=True):
        assert ours["union_energy"] == pytest.approx(theirs["union_energy"], abs=1e-10)


def test_two_ranks_share_a_spectrum():
    arguments = ["spectrum", "H 0 0 0; H 0 0 0.74", "--states", 3, "--json"]
    found = json.loads(run_process(*arguments, prefix=MPIEXEC).stdout)
    exact = exact_spin_levels(mean_field(arguments[1]), 1)
    assert [state["energy"] for state in found["states"]] == pytest.approx(exact, abs=1e-7)


AGREEMENT = """
import numpy as np, nomagic
from nomagic.solver.distributed import distributed
from nomagic.runtime.mpi import rank_count

with nomagic.mpi_ranks():
    rng, ansatz = np.random.default_rng(0), nomagic.models.hubbard(nomagic.models.chain(8)).ansatz()
    rows, weights = ansatz.normalize(rng.normal(size=(13, 64))), rng.normal(size=(2, 13, 13))
    one, two = (each.bras(rows).elements(rows, gradient=True) for each in (ansatz, distributed(ansatz)))
    differences = one.hamiltonian - two.hamiltonian, one.gradient(*weights) - two.gradient(*weights)
    print(rank_count(), *(abs(array).max() for array in differences))
"""


def test_two_ranks_agree_with_one():
    printed = subprocess.run(
        [*MPIEXEC, sys.executable, "-c", AGREEMENT], capture_output=True, text=True, env=ONE_THREAD, timeout=200
    )
    assert list(map(float, printed.stdout.split())) == pytest.approx([2, 0, 0], abs=1e-10)


FAILING_RANK = """
import os, sys, nomagic
from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.cli.main import main

def bras(self, components, original=DeterminantAnsatz.bras):
    if len(components) > 2 and os.path.exists(sys.argv[-1]):
        {failure}
    return original(self, components)

if os.environ["PMI_RANK"] == "1":
    DeterminantAnsatz.bras = bras
main()
"""


@pytest.mark.parametrize("failure", ["raise MemoryError", "os.kill(os.getpid(), 9)"])
def test_a_failing_rank_ends_them_all_with_the_checkpoint_whole(failure, tmp_path):
    command = [
        *MPIEXEC,
        sys.executable,
        "-c",
        FAILING_RANK.format(failure=failure),
        *map(str, LONG_RUN),
        "--out",
        tmp_path / "s.h5",
    ]
    assert subprocess.run(command, capture_output=True, env=ONE_THREAD, timeout=200).returncode != 0
    assert evaluate_file(tmp_path / "s.h5", MOLECULE) == pytest.approx(
        (1, nomagic.load(tmp_path / "s.h5").energy), abs=1e-9
    )


def test_two_ranks_project_on_a_spin():
    arguments = ["run", hydrogens(4, 1.8), "-n", 2, "--project", "--project-spin", "--extrapolate", "--json"]
    shared, local = json.loads(run_process(*arguments, prefix=MPIEXEC).stdout), invoke_json(*arguments)
    assert (shared["energy"], shared["variance"]) == pytest.approx((local["energy"], local["variance"]), abs=1e-6)
    assert shared["s2"] < 1e-9
