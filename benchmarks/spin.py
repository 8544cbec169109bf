"""Antiferromagnets and broken bonds: the search for a start, exact spin and the ladder, each on five seeds.

The parts on [2Fe-2S] need its FCIDUMP (30 electrons in 20 orbitals; Li and Chan, JCTC 13, 2681), which is in
https://github.com/zhendongli2008/Active-space-model-for-Iron-Sulfur-Clusters. Give its path in FE2S2. FCIDUMPS may
list further files for `starts`, parted as in PATH.
"""

import os
import time
from itertools import pairwise
from pathlib import Path

from common import DMRG, FE2S2, RESULTS, SEEDS, STRETCHED_N2, WATER, Records, fluoride, iron_sulfur, nomagic, run_parts
from pyscf import gto, scf

from nomagic.chemistry.system import Molecule
from nomagic.runtime.threads import using_threads

H10 = -4.81870081  # at 3.6 bohr in STO-6G: Motta et al., PRX 7, 031059
records = Records(RESULTS / "spin.jsonl")


def starts():
    for path in [iron_sulfur(), *filter(None, os.environ.get("FCIDUMPS", "").split(os.pathsep))]:
        for flags in ([], ["--project"]):
            runs = [[nomagic("run", path, "-n", n, "--seed", seed, *flags) for n in (1, 2, 4, 8)] for seed in SEEDS]
            start = runs[0][0]["start_energy"]
            highest = [1e3 * (max(run["energy"] for run in size) - start) for size in zip(*runs, strict=True)]
            falls = all(more["energy"] < fewer["energy"] for series in runs for fewer, more in pairwise(series))
            name = Path(path).stem + ", `--project`" * bool(flags)
            records.add(f"starts: {name}", start=start, highest=highest, falls="yes" if falls else "no")


def on_seeds(name, best, *arguments):
    runs = [nomagic("run", *arguments, "--project-spin", "--seed", seed) for seed in SEEDS]
    errors = [1e3 * (run["energy"] - best) for run in runs]
    s2, seconds, memory = (max(run[key] for run in runs) for key in ("s2", "wall", "memory"))
    values = {"error": errors[0], "worst": max(errors), "s2": s2, "slowest_seconds": seconds, "memory": memory}
    records.add(f"exact_spin: {name}", seeds=len(runs), **values)


def exact_spin():
    on_seeds("[2Fe-2S], `-n 48`", FE2S2[1], iron_sulfur(), "-n", 48)
    chain = "; ".join(f"H 0 0 {3.6 * k}" for k in range(10))
    on_seeds("H₁₀, 3.6 bohr, STO-6G, `-n 16`", H10, chain, "--unit", "bohr", "--basis", "sto-6g", "-n", 16)
    nitrogen(40)


def nitrogen(count=128):
    flags = "--basis", "cc-pvdz", "--frozen-core", "--project", "-n", count
    on_seeds(f"N₂, 2.2225 Å, `-n {count} --project`", DMRG[STRETCHED_N2], STRETCHED_N2, *flags)


def ladder():
    for seed in SEEDS:
        found = nomagic("ladder", iron_sulfur(), "--target-error", 2.5e-4, "--seed", seed)
        gaps = [(1e3 * state["gap"], 1e3 * state["gap_error"]) for state in found["states"][1:]]
        error = 1e3 * (found["states"][5]["gap"] - FE2S2[11] + FE2S2[1])
        fit = {key: found[key] for key in ("coupling_cm", "coupling_error_cm", "residual_cm")}
        records.add(f"ladder: seed {seed}", gaps=gaps, error_of_last=error, **fit, seconds=found["wall"])


def search_cost():
    for name, atoms in (("Hydrogen fluoride", fluoride(0.93)), ("Water", WATER)):
        field, times = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).run(), []
        for system in (Molecule(field), Molecule(field)):  # the first loads the kernels, as any run must
            with using_threads():
                started = time.perf_counter()
                system.starts.minima(system.integrals.electrons)
                times.append(time.perf_counter() - started)
        whole = min(nomagic("run", atoms, "--basis", "cc-pvdz", "-n", 24, "--seed", seed)["wall"] for seed in SEEDS)
        records.add(f"search_cost: {name}", share=times[1] / whole, seconds=whole)


if __name__ == "__main__":
    run_parts(starts, exact_spin, nitrogen, ladder, search_cost)
