"""One writer for a file, nothing left behind, limits on every route, and launchers without MPI."""

import itertools
import os
import re
import resource
import subprocess
import tracemalloc

import pytest
from truth import H2, LIH, ONE_THREAD, WATER, command_line, invoke, run_process

import nomagic
from nomagic.io.atomic import claim_file
from nomagic.runtime import memory

pytestmark = pytest.mark.usefixtures("no_search", "no_exact")


@pytest.mark.parametrize(
    "command",
    [["run", H2, "-n", 2], ["scan", "H 0 0 0; H 0 0 {R}", "--values", "1,2", "-n", 2], ["ladder", H2, "-n", 2]],
)
def test_a_file_has_one_writer(command, tmp_path):
    (tmp_path / "link.h5").symlink_to(tmp_path / "a.h5")
    with claim_file(tmp_path / "a.h5", replace=False):
        outcome = run_process(*command, "--out", tmp_path / "link.h5", "--force")
    assert (outcome.returncode, "another run is writing" in outcome.stderr) == (2, True)
    assert os.listdir(tmp_path) == ["link.h5"]


def test_the_next_writer_clears_up_after_a_kill(tmp_path):
    for name in (".a.h5.lock", ".a.h5.partial"):
        (tmp_path / name).write_text("from a process that was killed")
    assert invoke("run", H2, "-n", 2, "--out", tmp_path / "a.h5").exit_code == 0
    assert os.listdir(tmp_path) == ["a.h5"]


@pytest.mark.parametrize("flags", [["--gradient", "--frozen-core"], ["--density-fit", "--project"]])
def test_no_temporary_file_is_left(flags, tmp_path):
    environment = ONE_THREAD | {"TMPDIR": str(tmp_path)}
    subprocess.run(
        command_line("run", LIH, "-n", 2, "-q", *flags), env=environment, check=True, timeout=200, cwd=tmp_path
    )
    assert not os.listdir(tmp_path)


def test_the_limit_on_points_holds_on_every_route(tmp_path):
    (tmp_path / "frames.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1\n" * 10_001)
    template = "H 0 0 0; H 0 0 {R}"
    for arguments in ((tmp_path / "frames.xyz",), (template, itertools.count(1)), (template, ",".join(["1"] * 10_001))):
        with pytest.raises(nomagic.InputError, match="limit of 10,000 points"):
            nomagic.scan(*arguments, window=1)


def test_a_time_limit_ends_a_scan_within_its_point():
    result = nomagic.scan(
        "Li 0 0 0; H 0 0 {R}", [1.5, 1.6], basis="6-31g", components=4, rounds=10**6, max_time=1, threads=1
    )
    assert [point.passes for point in result.points] == [0, 0]


@pytest.mark.parametrize("name", ["bose-hubbard", "hubbard"])
def test_a_huge_model_is_refused_before_it_is_built(name):
    tracemalloc.start()
    outcome, (_, peak) = (
        invoke("model", name, "--sites", "100x100", "-n", 8, "--max-memory", "4GB"),
        tracemalloc.get_traced_memory(),
    )
    tracemalloc.stop()
    assert (outcome.exit_code, "needs about" in outcome.stderr) == (2, True)
    assert peak < 2e8


@pytest.mark.parametrize(
    "command",
    [
        ["run", WATER, "--basis", "cc-pvdz", "-n", 300, "--project", "--pt2", "--gradient"],
        ["run", WATER, "--basis", "cc-pvdz", "-n", 300, "--density-fit"],
        ["model", "bose-hubbard", "--sites", 12, "--periodic", "-n", 400, "--project"],
    ],
)
def test_a_refusal_gives_the_whole_need(command):
    need = re.search(r"needs about (\S+) (\w+)", invoke(*command, "--max-memory", 100).stderr)
    assert invoke(*command, "--max-memory", need[1] + need[2], "--max-time", 0.01).exit_code == 0


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("4:cpu:/x\n7:memory:/slurm/job\n", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_jobs_own_control_group_is_seen(groups, file, tmp_path):
    for name, text in (
        ("proc/self/cgroup", groups),
        ("sys/fs/cgroup/memory.max", "max"),
        (f"sys/fs/cgroup/{file}", "123\n"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._cgroup_limits(tmp_path)) == [123]


def test_ulimit_is_seen():
    outcome = run_process(
        "run", LIH, "-n", 3000, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
    )
    assert re.search(r"needs about .* may use [23]\.[0-9]* GB", outcome.stderr)


@pytest.mark.parametrize(
    "variables", [{"SLURM_STEP_NUM_TASKS": "2"}, {"PMI_SIZE": "2"}, {"PMI_SIZE": "2", "PMI_FD": "987"}]
)
def test_copies_without_mpi_are_noticed_and_can_opt_out(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    outcome = invoke("run", H2, "-n", 2)
    assert (outcome.exit_code, "NOMAGIC_MPI=0" in outcome.stderr) == (2, True)
    monkeypatch.setenv("NOMAGIC_MPI", "0")
    assert invoke("run", H2, "-n", 2).exit_code == 0
