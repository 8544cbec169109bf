import os
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given, strategies as st
from truth import ONE_THREAD

from nomagic.errors import collect_warnings, warn
from nomagic.runtime.executor import Executor, task_seed
from nomagic.runtime.threads import thread_count, using_threads


@pytest.mark.parametrize(("workers", "processes"), [(1, False), (2, False), (2, True)])
def test_results_warnings_and_errors_come_back(workers, processes):
    with using_threads(2), Executor(workers, processes=processes) as executor, collect_warnings() as messages:
        assert dict(executor.map(partial(pow, number, 2) for number in range(9))) == {n: n**2 for n in range(9)}
        assert {count for _, count in executor.map([thread_count] * 3)} == {2 // workers}
        assert ({pid for _, pid in executor.map([os.getpid] * 3)} == {os.getpid()}) != processes
        list(executor.map([partial(warn, "look")] * 2))
        with pytest.raises(ZeroDivisionError):
            list(executor.map([partial(divmod, 1, 0)]))
    assert messages == ["look"]


def test_a_long_task_does_not_hold_up_the_queue():
    """The first task ends only when the last has run, so tasks that went in waves would never finish."""
    last = threading.Event()
    with using_threads(2), Executor(2) as executor:
        assert dict(executor.map([partial(last.wait, 60), *[int] * 10, last.set]))[0]


def test_no_task_begins_after_a_stop():
    begun = []
    with using_threads(2), Executor(2) as executor:
        finished = list(executor.map((partial(begun.append, n) for n in range(50)), stop=lambda: len(begun) > 3))
    assert 3 < len(finished) == len(begun) < 9


def test_a_stop_does_not_wait_for_a_process():
    with using_threads(2), Executor(2, processes=True) as executor:
        finished = []
        finished.extend(executor.map([int, partial(time.sleep, 1000)], stop=lambda: finished))
    assert finished == [(0, 0)]


@given(st.integers(0, 2**40), st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 2)), unique=True, max_size=20))
def test_each_identity_has_a_seed_of_its_own(seed, identities):
    seeds = [task_seed(seed, *identity) for identity in identities]
    assert len(set(seeds)) == len(seeds)
    assert seeds[::-1] == [task_seed(seed, *identity) for identity in identities[::-1]]


ON_RANKS = """
import os, sys, time, nomagic
from functools import partial
from nomagic.runtime.executor import Executor
from nomagic.runtime.mpi import on_all, rank_count

def task(number):
    open(os.path.join(sys.argv[1], str(number)), "w").close()
    while number == 0 and not os.path.exists(os.path.join(sys.argv[1], "7")):
        time.sleep(0.01)
    return int(os.environ["PMI_RANK"]), rank_count()

with nomagic.mpi_ranks():
    for _ in range(2):
        with Executor(8) as executor:
            done = dict(executor.map(partial(task, number) for number in range(8)))
        print(len(done), len({rank for rank, _ in done.values()}), max(count for _, count in done.values()))
    print(*on_all(max))
"""


def test_ranks_take_tasks_as_they_come_free_and_then_share_kernels_again(tmp_path):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", ON_RANKS, tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD, timeout=200)
    assert printed.stdout.splitlines() == ["8 2 1", "8 2 1", "2 2"], printed.stderr
