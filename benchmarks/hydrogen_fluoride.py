"""Hydrogen fluoride in cc-pVDZ against FCI, over five seeds, and the cost of starting up."""

import sys
import tempfile

from common import FCI, SEEDS, TRUNCATED_CI, header, nomagic, row, run_fluoride, run_parts, timed


def accuracy():
    header(
        "Length (Å)",
        "Run",
        "Error, default seed (mHa)",
        "Worst seed",
        "Goal",
        "Time, default (s)",
        "Slowest",
        "Memory (MB)",
    )
    cisdt = {length: 1e3 * (energy - FCI[length]) for length, energy in TRUNCATED_CI["CISDT"][1].items()}
    cases = [(0.93, 50, [], 2.1), (1.73, 50, [], 3.4), *((length, 24, [], cisdt[length]) for length in FCI)]
    for length, count, flags, goal in [*cases, (0.93, 8, ["--method", "evolve"], 35), (0.93, 24, ["--project"], 1.25)]:
        runs = [run_fluoride(length, count, *flags, "--seed", seed) for seed in SEEDS]
        worst = {key: max(found[key] for found in runs) for key in ("error", "wall", "memory")}
        errors = (f"{value:.2f}" for value in (runs[0]["error"], worst["error"], goal))
        row(
            length,
            f"`{' '.join(['-n', str(count), *flags])}`",
            *errors,
            f"{runs[0]['wall']:.1f}",
            f"{worst['wall']:.1f}",
            f"{worst['memory']:.0f}",
        )


def start_up():
    header("Step", "Time (s)")
    with tempfile.TemporaryDirectory() as cache:
        for name, command in (
            ("H2", ("run", "H 0 0 0; H 0 0 0.74")),
            ("a spin model", ("model", "ising", "--sites", 4)),
        ):
            for step in ("First", "Second"):
                found = nomagic(*command, "-n", 2, NUMBA_CACHE_DIR=cache, XDG_CACHE_HOME=cache)
                row(f"{step} run of {name}", f"{found['wall']:.2f}")
    script = "from pyscf import gto, scf; scf.RHF(gto.M(atom='H 0 0 0; H 0 0 0.74', verbose=0)).run()"
    row("PySCF's mean field alone", f"{min(timed([sys.executable, '-c', script])['wall'] for _ in range(3)):.2f}")
    row("`nomagic --help`", f"{timed([sys.executable, '-m', 'nomagic', '--help'])['wall']:.2f}")


if __name__ == "__main__":
    run_parts(accuracy, start_up)
