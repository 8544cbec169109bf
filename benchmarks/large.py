"""Many determinants, a large union, and larger bases."""

import resource
import time

import numpy as np
from common import RESULTS, SEEDS, WATER, Records, benzene, nomagic, run_fluoride, run_parts
from scaling import state

from nomagic.runtime.threads import using_threads
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings
from nomagic.solver.union import KnownPairs, build_pool_subspace, complement, union_state

BENZENE_CCSD_T = -231.204322  # 6-31G, frozen core
records = Records(RESULTS / "large.jsonl")


def report(name, found, remark=None, part="runs"):
    remark = remark or f"{1e3 * (found['reference_energy'] - found['energy']):.0f} mHa below RHF"
    remark += "; not converged" * (not found["converged"])
    records.add(f"{part}: {name}", energy=found["energy"], seconds=found["wall"], memory=found["memory"], remark=remark)


def many_determinants():
    for flags in ("", " --rounds 0"):
        found = run_fluoride(0.93, 256, *flags.split())
        report(f"HF, 0.93 Å, `-n 256{flags}`", found, f"{found['error']:.2f} mHa above FCI")


def pool():
    """One point's share of a scan. Random determinants keep the full rank, which takes most memory."""
    started = time.perf_counter()
    ansatz, components = state(3000)
    with using_threads():
        run = Run(ansatz, Settings(32), Monitor(), ())
        first = build_pool_subspace(ansatz, components, 1e-9)
        complement(run, first, components[:27], 5)
        known = KnownPairs.of(first)
        del first
        _, _, rank = union_state(build_pool_subspace(ansatz, components, 1e-11, known), np.eye(1, 3000)[0])
    seconds, memory = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    records.add("pool: 3,000 determinants", rank=int(rank), seconds=seconds, memory=memory)


def water():
    report("Water, cc-pVTZ, `-n 64`", nomagic("run", WATER, "--basis", "cc-pvtz", "-n", 64))


def fitted_benzene():
    flags = ["--basis", "cc-pvdz", "--frozen-core", "--density-fit", "-n", 8]
    for extra in (*(f"--seed {seed}" for seed in SEEDS), "--seed 1 --rounds 6"):
        found = nomagic("run", benzene(1.39, 2.48), *flags, *extra.split())
        report(f"`{extra}`", found, part="benzene")
        if extra == "--seed 0":
            report("Benzene, `--density-fit -n 8`", found)


def extrapolated_benzene():
    found = nomagic("run", benzene(), "--basis", "6-31g", "--frozen-core", "-n", 16, "--project", "--extrapolate")
    estimate = 1e3 * (found["extrapolated_energy"] - BENZENE_CCSD_T), 1e3 * found["extrapolation_error"]
    remark = "The estimate is {:+.1f} ± {:.1f} mHa from CCSD(T)".format(*estimate)
    report("Benzene, 6-31G, `-n 16 --project --extrapolate`", found, remark)


def heavy_atoms():
    report("Mn₂ at 3 Å, 3-21G, `-n 1`", nomagic("run", "Mn 0 0 0; Mn 0 0 3", "--basis", "3-21g", "-n", 1))
    report("Xenon, def2-SVP, `-n 1`", nomagic("run", "Xe 0 0 0", "--basis", "def2-svp", "-n", 1))


if __name__ == "__main__":
    run_parts(many_determinants, water, fitted_benzene, extrapolated_benzene, heavy_atoms, pool)
