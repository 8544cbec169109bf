"""Spins, oscillators, bosons and lattice fermions against exact energies, and the cost of a step against size."""

import time

import numpy as np
from common import RESULTS, Records, nomagic, run_parts

from nomagic import models
from nomagic.ansatz.products.sites import Sites
from nomagic.runtime.threads import using_threads
from nomagic.solver.optimise.relaxation import descend
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings

# Exact energies: VarBench for spins and fermions, normal modes for the oscillators, dense diagonalisation for bosons.
HEISENBERG, HUBBARD = "heisenberg --sites {0}x{0} --periodic", "hubbard --sites {0}x{0} --periodic"
PLAIN = [
    ("ising --sites 10 --periodic -n 32", -12.784906443),
    ("ising --sites 32 --periodic -n 64", -40.760032494),
    ("ising --sites 32 --periodic -n 64 --block 8", -40.760032494),
    ("oscillators --sites 12 -n 16", 10.301757304),
    ("bose-hubbard --sites 6 --periodic -n 32", -8.223849405),
    (f"{HEISENBERG.format(4)} -n 64", -44.9139328),
    (f"{HUBBARD.format(4)} --electrons 5,5 -n 32", -19.580937525),
    (f"{HUBBARD.format(8)} -n 8", -55.063),
]
PROJECTED = [
    ("ising --sites 32 --periodic -n 32 --project", -40.760032494),
    (f"{HEISENBERG.format(4)} -n 16 --project", -44.9139328),
    (f"{HUBBARD.format(4)} --electrons 5,5 -n 8 --project --project-spin", -19.580937525),
    (f"{HUBBARD.format(4)} --interaction 8 -n 16 --project --project-spin", -8.46888),
]
LARGE = [
    (f"{HEISENBERG.format(6)} -n 32 --project --block 2x2 --max-time 595", -97.7575896),
    (f"{HEISENBERG.format(6)} --j2 0.5 -n 16 --project --block 2x2 --max-time 240", -72.5485902),
]
records = Records(RESULTS / "lattice_models.jsonl")


def plain(cases=PLAIN):
    for arguments, exact in cases:
        found = nomagic("model", *arguments.split())
        records.add(
            f"energies: `{arguments}`",
            energy=found["energy"],
            exact=exact,
            error=(found["energy"] - exact) / abs(exact),
            remark="" if found["converged"] else "time limit",
            seconds=found["wall"],
            memory=found["memory"],
        )


def projected():
    plain(PROJECTED)


def large():
    plain(LARGE)


def step_time(ansatz, count):
    run = Run(ansatz, Settings(count), Monitor(), ())
    start = ansatz.start(run.rng)
    rows = ansatz.normalize(start + run.rng.normal(size=(count, start.size)) / np.sqrt(start.size))
    with using_threads():
        steps = zip(range(30), descend(ansatz, run.spanned_by(rows, 1e-7)), strict=False)
        return np.median(np.diff([time.perf_counter() for _ in steps]))


def steps():
    for name, count, sizes, build in (
        ("Ising chain, 32 components", 32, (100, 300, 1000), lambda n: Sites(models.transverse_ising(models.chain(n)))),
        ("Hubbard square, half filled, 8", 8, (36, 64, 100, 144), lambda n: models.hubbard(square(n))),
    ):
        times = [step_time(build(size).ansatz(), count) for size in sizes]
        exponent = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        records.add(f"steps: {name}", sites=sizes, seconds=times, exponent=exponent)


def square(sites):
    return models.rectangle(*[round(sites**0.5)] * 2, periodic=True)


if __name__ == "__main__":
    run_parts(plain, projected, large, steps)
