"""AFQMC with nomagic's trials: the cost of a step, energies, ranks, and whether the error bars are honest.

`larger` needs FE2S2, as spin.py explains, and takes over an hour.
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import FE2S2, N2_CURVE, OUTPUT, RESULTS, Records, benzene, iron_sulfur, nomagic, run_parts, timed

import nomagic as library
from nomagic.runtime.threads import using_threads

NITROGEN = "--unit", "bohr", "--basis", "cc-pvdz", "--frozen-core"
WATER_FCI = -76.12086754  # 6-31G, by PySCF
BENZENE_BEST = -230.721819 - 0.8630  # cc-pVDZ, frozen core: Eriksen et al., JPCL 11, 8922
records = Records(RESULTS / "afqmc.jsonl")
single_threaded = Records(records.path, threads=1)


def trial(name, *arguments):
    """The file of a state, which is solved only once."""
    OUTPUT.mkdir(exist_ok=True)
    nomagic(*arguments, "--out", path := OUTPUT / f"{name}.h5", "--resume")
    return path


def nitrogen_trial(length, count, *flags):
    name = f"n2_{length}_{count}{''.join(flags)}"
    return trial(name, "run", f"N 0 0 0; N 0 0 {length}", *NITROGEN, "-n", count, *flags)


def report(name, path, exact, *flags):
    found = nomagic("afqmc", path, *flags)
    records.add(
        f"energies: {name}",
        trial=1e3 * (found["trial_energy"] - exact),
        error=1e3 * (found["energy"] - exact),
        standard_error=1e3 * found["error"],
        remark="" if found["reliable"] else "short",
        seconds=found["wall"],
    )


def step():
    """ipie's own propagator on one thread, with its single determinant and with our trial; then our batched one."""
    from ipie.propagation.phaseless_generic import PhaselessGeneric
    from ipie.trial_wavefunction.single_det import SingleDet
    from ipie.utils.mpi import MPIHandler

    path = nitrogen_trial(2.118, 64)
    ours, count = library.AFQMCTrial(library.load(path)), 128
    hamiltonian = ours.hamiltonian
    single = SingleDet(np.tile(np.eye(ours.nbasis)[:, :5], 2), ours.nelec, ours.nbasis)
    single.half_rotate(hamiltonian, MPIHandler().scomm)
    for name, state in (("ipie, one determinant", single), ("ipie with `AFQMCTrial`, 64 determinants", ours)):
        walkers, propagator, ticks = ours.walkers(count), PhaselessGeneric(0.01), []
        propagator.build(hamiltonian, state)
        with using_threads(1):
            for _ in range(30):
                propagator.propagate_walkers(walkers, hamiltonian, state, 0.0)
                ticks.append(time.perf_counter())
        single_threaded.add(f"step: {name}", microseconds=1e6 * np.median(np.diff(ticks)) / count)
    ticks = []
    library.afqmc(path, max_steps=200, threads=1, progress=lambda now: ticks.append(now.seconds))
    name = "`nomagic afqmc`, 64 determinants, with its measurements"
    single_threaded.add(f"step: {name}", microseconds=1e5 * np.median(np.diff(ticks)) / count)


def nitrogen():
    for length in (2.118, 3.0, 4.2):
        name, exact, path = f"N₂, {length} bohr", N2_CURVE[length], nitrogen_trial(length, 32, "--project-spin")
        report(f"{name}, `-n 32 --project-spin`", path, exact, "--target-error", 5e-4, "--max-time", 590)
        report(f"{name}, `-n 1`: UHF", nitrogen_trial(length, 1), exact, "--max-time", 45)


def broken_bond():
    """Where the phaseless bias is largest, with a better trial."""
    path = nitrogen_trial(4.2, 32, "--project", "--project-spin")
    report("N₂, 4.2 bohr, `-n 32`, both projections", path, N2_CURVE[4.2], "--target-error", 5e-4, "--max-time", 590)


def waters():
    atoms = "; ".join(f"O {40 * k} 0 0; H {40 * k} 0.757 0.587; H {40 * k} -0.757 0.587" for k in range(4))
    path = trial("waters", "run", atoms, "--basis", "6-31g", "-n", 16)
    report("Four waters 40 Å apart, 6-31G, `-n 16`", path, 4 * WATER_FCI, "--target-error", 1.5e-3, "--max-time", 300)


def hubbard():
    flags = "--sites", "4x4", "--periodic", "--electrons", "7,7", "-n", 4, "--project", "--project-spin"
    path = trial("hubbard", "model", "hubbard", *flags)
    report("Hubbard 4 × 4, U = 4, 7 + 7, `-n 4`, both projections", path, -15.74459, "--target-error", 5e-3)


def larger():
    path = trial("iron_sulfur", "run", iron_sulfur(), "-n", 16, "--project-spin")
    report("[2Fe-2S], `-n 16 --project-spin`", path, FE2S2[1], "--max-time", 600)
    path = trial("benzene", "run", benzene(), "--basis", "cc-pvdz", "--frozen-core", "--density-fit", "-n", 8)
    report("Benzene, frozen core, `--density-fit -n 8`", path, BENZENE_BEST, "--max-time", 3600)


def ranks():
    """One rank and two take turns, so that a busy spell does not favour either."""
    command = [sys.executable, "-m", "nomagic", "afqmc", nitrogen_trial(2.118, 64), "--max-time", 45, "--json", "-q"]
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", 2]
    for pair in range(3):
        runs = [timed([*prefix, *command], OMP_NUM_THREADS="1") for prefix in ([], launcher)]
        one, two = (found["walkers"] * found["steps"] for found in runs)
        single_threaded.add(f"ranks: {pair}", one_rank=one, two_ranks=two)


def error_bars():
    state = library.solve("Li 0 0 0; H 0 0 3.0", 2, frozen_core=True, basis="6-31g")
    runs = [library.afqmc(state, walkers=32, target_error=3e-4, seed=seed) for seed in range(20)]
    scatter, stated = np.std([run.energy for run in runs], ddof=1), np.sqrt(np.mean([run.error**2 for run in runs]))
    records.add("error_bars: Stretched LiH", seeds=len(runs), scatter=1e3 * scatter, stated=1e3 * stated)


if __name__ == "__main__":
    run_parts(step, nitrogen, broken_bond, waters, hubbard, ranks, error_bars, larger)
