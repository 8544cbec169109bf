"""Groups of MPI ranks, and whole jobs on more ranks than there are cores."""

import json
import subprocess
import sys
from pathlib import Path

from truth import ONE_THREAD, exact_spin_levels, hydrogens, mean_field

import nomagic


def on_ranks(count, script, *arguments):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", count, sys.executable, "-c", script, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, env=ONE_THREAD, timeout=200)


GROUPS = """
import time
from functools import partial
from nomagic.runtime.executor import Executor, is_cancelled
from nomagic.runtime.mpi import communicator, mpi_ranks, on_all

def name(*_):
    return communicator().rank

def members():
    return on_all(name)

def nested():
    return sorted(group for _, group in Executor(2).map([members] * 2))

def until_cancelled():
    while not is_cancelled():
        time.sleep(0.01)
    return "cancelled"

with mpi_ranks():
    for tasks in ([members], [members] * 2, [members] * 4, [nested] * 2):
        print(sorted(group for _, group in Executor(1).map(tasks)))
    done = []
    done.extend(found for _, found in Executor(1).map([partial(time.sleep, 0.3), until_cancelled], lambda: done))
    print(done)
    try:
        list(Executor(1).map([until_cancelled, partial(divmod, 1, 0)]))
    except ZeroDivisionError:
        print(members())
"""


def test_fewer_tasks_than_ranks_get_groups_which_can_split_again_and_be_called_off():
    printed = on_ranks(5, GROUPS)
    assert printed.stdout.splitlines() == [
        "[[0, 1, 2, 3, 4]]",
        "[[0, 1, 2], [3, 4]]",
        "[[0, 1], [2], [3], [4]]",
        "[[[0, 1], [2]], [[3], [4]]]",
        "[None, 'cancelled']",
        "[0, 1, 2, 3, 4]",
    ], printed.stderr


LADDER = """
import json, os, sys, nomagic
from nomagic.pipeline.solve import ladder

def solve(*_):
    while not os.path.exists(sys.argv[2]):
        pass
    os.kill(os.getpid(), 9)

if os.environ["PMI_RANK"] == sys.argv[3]:
    ladder._solve = solve
with nomagic.mpi_ranks():
    found = nomagic.ladder(sys.argv[1], 2, 3, extrapolate=True, rounds=0, out=sys.argv[2], resume=True)
    print(json.dumps(found.to_dict()))
"""


def test_a_ladder_on_groups_of_ranks_outlives_a_kill(tmp_path):
    atoms, path = hydrogens(4, 1.8), tmp_path / "ladder.h5"
    assert on_ranks(2, LADDER, atoms, path, 1).returncode != 0
    (singlet,) = nomagic.load(path).states
    resumed = on_ranks(3, LADDER, atoms, path, "none")
    assert resumed.returncode == 0, resumed.stderr
    found = json.loads(resumed.stdout)
    assert found["converged"] and found["states"][0]["energy"] <= singlet.energy + 1e-10
    for state in found["states"]:
        exact = exact_spin_levels(mean_field(atoms), state["multiplicity"])[0]
        assert exact - 1e-9 < state["energy"] < exact + 1e-3
        assert state["lower_state_search"]
