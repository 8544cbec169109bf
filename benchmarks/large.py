"""Many determinants, a large union, and larger bases."""

import math
import resource
import time

import numpy as np
from common import CCSD_T, FCI, WATER, header, nomagic, row, run_fluoride, run_parts
from scaling import state

from nomagic.runtime.threads import using_threads
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings
from nomagic.solver.union import complement, pool_subspace, union_state

BENZENE = "; ".join(
    f"{symbol} {radius * math.cos(k * math.pi / 3):.8f} {radius * math.sin(k * math.pi / 3):.8f} 0"
    for symbol, radius in (("C", 1.39), ("H", 2.48))
    for k in range(6)
)


def report(name, found, remark=""):
    header("Case", "Energy (Ha)", "Correlation (mHa)", "Converged", "Time (s)", "Memory (MB)", "")
    correlation = f"{1e3 * (found['energy'] - found['reference_energy']):.1f}"
    row(
        name,
        f"{found['energy']:.6f}",
        correlation,
        found["converged"],
        f"{found['wall']:.0f}",
        f"{found['memory']:.0f}",
        remark,
    )


def many_determinants():
    found = run_fluoride(0.93, 256)
    remark = f"{found['error']:.2f} mHa above FCI; CCSD(T) is {1e3 * (CCSD_T[0.93] - FCI[0.93]):.2f}"
    report("Hydrogen fluoride, cc-pVDZ, `-n 256`", found, remark)


def pool():
    """One point's share of a scan. Random determinants keep the full rank, which takes most memory."""
    started = time.perf_counter()
    ansatz, components = state(3000)
    with using_threads():
        run = Run(ansatz, Settings(32), Monitor(), ())
        complement(run, pool_subspace(ansatz, components, 1e-9), components[:27], 5)
        _, _, rank = union_state(pool_subspace(ansatz, components, 1e-11), np.eye(1, 3000)[0])
    header("Pool", "Rank", "Complement and union (s)", "Memory (MB)")
    row(3000, rank, f"{time.perf_counter() - started:.0f}", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)


def water():
    report("Water, cc-pVTZ, `-n 64`", nomagic("run", WATER, "--basis", "cc-pvtz", "-n", 64))


def benzene():
    flags = ["--basis", "cc-pvdz", "--frozen-core", "--density-fit", "-n", 8]
    report("Benzene, cc-pVDZ, `--frozen-core --density-fit -n 8`", nomagic("run", BENZENE, *flags))


if __name__ == "__main__":
    run_parts(many_determinants, water, benzene, pool)
