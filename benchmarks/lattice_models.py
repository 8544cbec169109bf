"""Spins, oscillators, bosons and lattice fermions against exact energies, and the cost of a step against size."""

import time

import numpy as np
from common import header, nomagic, row, run_parts

from nomagic import models
from nomagic.ansatz.products.sites import Sites
from nomagic.runtime.threads import using_threads
from nomagic.solver.relaxation import descend
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings

# Exact energies: VarBench for spins and fermions, normal modes for the oscillators, dense diagonalisation for bosons.
CASES = [
    ("ising --sites 10 --periodic -n 32", -12.784906443, 1.5e-4),
    ("ising --sites 32 --periodic -n 64", -40.760032494, 4.7e-3),
    ("ising --sites 32 --periodic -n 32 --project", -40.760032494, 2.5e-3),
    ("oscillators --sites 12 -n 16", 10.301757304, 2e-7),
    ("bose-hubbard --sites 6 --periodic -n 32", -8.223849405, 1.1e-3),
    ("hubbard --sites 4x4 --periodic --electrons 5,5 -n 32", -19.580937525, 1.2e-2),
    ("hubbard --sites 4x4 --periodic --electrons 5,5 -n 8 --project", -19.580937525, 1.2e-2),
    ("heisenberg --sites 4x4 --periodic -n 64", -44.9139328, 6.8e-2),
    ("heisenberg --sites 4x4 --periodic -n 64 --complex-components", -44.9139328, 6.8e-2),
]


def accuracy():
    header("`nomagic model …`", "Relative error", "Goal", "Time (s)")
    for arguments, exact, goal in CASES:
        found = nomagic("model", *arguments.split())
        row(f"`{arguments}`", f"{(found['energy'] - exact) / abs(exact):.2e}", f"{goal:.1e}", f"{found['wall']:.1f}")


def step_time():
    header("Sites of an Ising ring, 32 components", "One relaxation step (ms)", "For each site (µs)")
    for sites in (100, 300, 1000):
        run = Run(
            Sites(models.transverse_ising(models.chain(sites, periodic=True))).ansatz(), Settings(32), Monitor(), ()
        )
        rows = run.ansatz.normalize(run.ansatz.start(run.rng) + run.rng.normal(size=(32, 2 * sites)) / np.sqrt(sites))
        with using_threads():
            ticks = [
                time.perf_counter()
                for _ in zip(range(40), descend(run.ansatz, run.spanned_by(rows, 1e-7)), strict=False)
            ]
        step = np.median(np.diff(ticks))
        row(sites, f"{1e3 * step:.1f}", f"{1e6 * step / sites:.0f}")


if __name__ == "__main__":
    run_parts(accuracy, step_time)
