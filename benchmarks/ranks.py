"""Whole runs on one core, two threads and two MPI ranks, and what the last implies for more ranks."""

import math
import sys
from functools import partial
from pathlib import Path

from common import WATER, fluoride, header, row, timed, warm_cache
from scaling import fastest_in_turn
from spaces import path_of

BYTES_A_SECOND = 1e9  # assumed, with packing and summing
EVALUATIONS = 1000  # in a run, roughly
PROJECTED = (8, 64)


def cases():
    """With each: the components, and the numbers in one. The cubane's file takes minutes to build if it is missing."""
    return {
        "HF, cc-pVDZ, `-n 128`": ([fluoride(0.93), "--basis", "cc-pvdz", "--rounds", 0], 128, 190),
        "Water, cc-pVDZ, `-n 48 --project`": ([WATER, "--basis", "cc-pvdz", "--project", "--rounds", 0], 48, 240),
        "[4Fe-4S], `-n 48 --project-spin`": ([path_of("fe4s4"), "--project-spin"], 48, 648),
    }


def whole_run(arguments, count, layout):
    """Seconds. Rounding makes each run take its own path, so a fixed number of steps ends the relaxation."""
    threads, ranks = layout
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] * (ranks > 1)
    command = [sys.executable, "-m", "nomagic", "run", *arguments, "-n", count, "--json", "--quiet"]
    fixed = "--tolerance", 1e-12, "--max-iterations", 300
    return timed([*launcher, *command, *fixed], OMP_NUM_THREADS=str(threads))["wall"]


def modelled(ranks, one, two, count, length):
    """Amdahl's law through the two measured times, with messages that go through a tree."""

    def messages(ranks):
        return EVALUATIONS * 8 * (2 * count * length + 4 * count**2) * math.log2(ranks) / BYTES_A_SECOND

    shared = min(2 * (one - two + messages(2)), one)
    return one / (one - shared + shared / min(ranks, count) + messages(ranks))


def compare():
    titles = (f"{ranks} ranks, modelled" for ranks in PROJECTED)
    header("Whole run", "One core (s)", "Speed-up on 2 threads", "On 2 ranks", *titles)
    for name, (arguments, count, length) in cases().items():
        one, threads, two = fastest_in_turn(partial(whole_run, arguments, count), ((1, 1), (2, 1), (1, 2)), 2)
        projected = (f"{modelled(ranks, one, two, count, length):.1f}" for ranks in PROJECTED)
        row(name, f"{one:.1f}", f"{one / threads:.2f}", f"{one / two:.2f}", *projected)


if __name__ == "__main__":
    warm_cache()
    compare()
