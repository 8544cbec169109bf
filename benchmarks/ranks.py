"""One and two single-threaded MPI ranks, and the cost model that they check."""

import json
import math
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from common import WATER, fluoride, header, row, timed, warm_cache
from scaling import evaluation_time, fastest_in_turn, state, step_time

import nomagic
from nomagic.solver.protocol import AnsatzWrapper
from nomagic.workflow.distributed import distributed

CASES = {
    "HF, cc-pVDZ, 96 determinants": (96, fluoride(0.93), "cc-pvdz"),
    "HF, cc-pVDZ, 512": (512, fluoride(0.93), "cc-pvdz"),
    "Water, cc-pVTZ, 192": (192, WATER, "cc-pvtz"),
}
BYTES_A_SECOND = 1e9  # assumed, with packing and summing
PROJECTED = (2, 8, 16, 64)


class Clocked(AnsatzWrapper):
    """Notes when the work that ranks share starts and ends. The gaps between are rank 0's own work."""

    def __init__(self, inner):
        super().__init__(inner)
        self.starts, self.ends = [], []

    def bras(self, components):
        def elements(kets, *, gradient=False):
            found = self._clocked(self.inner.bras(components).elements, kets, gradient=gradient)
            return SimpleNamespace(
                overlap=found.overlap,
                hamiltonian=found.hamiltonian,
                gradient=lambda *weights: self._clocked(found.gradient, *weights),
            )

        return SimpleNamespace(elements=elements)

    def _clocked(self, function, *arguments, **keywords):
        self.starts.append(time.perf_counter())
        result = function(*arguments, **keywords)
        self.ends.append(time.perf_counter())
        return result

    def serial_time(self):
        """For each step, which has two gaps."""
        return 2 * np.mean(np.subtract(self.starts[1:], self.ends[:-1]))


def modelled_step(ranks, shared, serial, count, length):
    broadcast, gathered = 2 * count * length + 2 * count**2, 2 * count**2 + ranks * count * length
    return shared / ranks + serial + 8 * (math.log2(ranks) * broadcast + gathered) / BYTES_A_SECOND


def measure(case, ranks):
    launcher = Path(sys.executable).with_name("mpiexec")
    found = timed([launcher, "-n", ranks, sys.executable, __file__, case], OMP_NUM_THREADS="1")
    return found["evaluation"], found["step"], found["difference"], found["length"], found["serial"]


def compare():
    warm_cache()
    runs = {case: fastest_in_turn(lambda ranks, case=case: measure(case, ranks), (1, 2)) for case in CASES}
    header("System", "Evaluation on 1 rank (ms)", "On 2", "Speed-up", "Step on 1 rank (ms)", "On 2", "Difference")
    for case, (one, two) in runs.items():
        evaluations, steps = ([f"{1e3 * found[k]:.1f}" for found in (one, two)] for k in (0, 1))
        row(case, *evaluations, f"{one[0] / two[0]:.2f}", *steps, f"{two[2]:.0e}")
    header("Speed-up of a step", "2 ranks, measured", *(f"{ranks}, modelled" for ranks in PROJECTED))
    for case, ((_, step, _, length, serial), two) in runs.items():
        modelled = (modelled_step(ranks, step - serial, serial, CASES[case][0], length) for ranks in PROJECTED)
        row(case, *(f"{step / seconds:.2f}" for seconds in (two[1], *modelled)))


def on_ranks(case):
    with nomagic.mpi_ranks():
        ansatz, components = state(*CASES[case])
        shared, weights = distributed(ansatz), np.full((len(components),) * 2, 1 / len(components))
        one, many = (each.bras(components).elements(components, gradient=True) for each in (ansatz, shared))
        difference = max(
            abs(one.hamiltonian - many.hamiltonian).max(),
            abs(one.gradient(weights, weights) - many.gradient(weights, weights)).max(),
        )
        clocked = Clocked(shared)
        times = {"evaluation": evaluation_time(shared, components, 1), "step": step_time(clocked, components, 1)}
        times["serial"] = clocked.serial_time()
        print(json.dumps(times | {"difference": difference, "length": components.shape[1]}))


if __name__ == "__main__":
    on_ranks(sys.argv[1]) if sys.argv[1:] else compare()
