"""nomagic beside block2 DMRG and CCSD(T): whole processes, one after another, with the same threads.

The part `estimates` has the README's four runs. `dmrg` needs block2, which comes with the `benchmark` extra.
PEER_PYTHON names another interpreter for the peers. FE2S2 is as for spin.py.
The figure is drawn from the records after any part.
"""

import os
from typing import NamedTuple

from common import (
    DMRG,
    FCI,
    FE2S2,
    FIGURES,
    RESULTS,
    STRETCHED_N2,
    WATER,
    Records,
    fluoride,
    iron_sulfur,
    nomagic,
    peer,
    run_parts,
    timed,
)
from matplotlib.figure import Figure

from nomagic.runtime.threads import thread_count

REPEATS = int(os.environ.get("REPEATS", 3))
THREADS = {"OMP_NUM_THREADS": str(thread_count())}
DZ = "--basis cc-pvdz --project"
records = Records(RESULTS / "race.jsonl")


class Case(NamedTuple):
    source: str
    flags: str
    frozen: int
    best: float
    counts: tuple
    #: Bond dimensions. The first is near chemical accuracy (4 mHa for N2), and the last near 0.3 mHa.
    dimensions: tuple


def cases():
    return {
        "Hydrogen fluoride": Case(fluoride(0.93), DZ, 0, FCI[0.93], (18, 64), (47, 100)),
        "Water": Case(WATER, DZ, 0, DMRG[WATER], (30, 64), (92, 190)),
        "N₂, 2.2225 Å": Case(
            STRETCHED_N2, f"{DZ} --frozen-core --project-spin", 2, DMRG[STRETCHED_N2], (15, 40), (190, 370)
        ),
        "[2Fe-2S]": Case(iron_sulfur(), "--project-spin", 0, FE2S2[1], (30, 64), (150, 250)),
    }


def record(system, program, size, energy, **values):
    error = 1e3 * (energy - cases()[system].best)
    records.add(f"{program}: {system}, {size}", system=system, program=program, error=error, **values)


def estimates():
    """Without the search for a lower state and with it, alternately. Each time is the best of REPEATS."""
    for system, case in cases().items():
        arguments = "run", case.source, *case.flags.split(), "--target-error", 3e-4
        pairs = [[nomagic(*arguments, *flag, **THREADS) for flag in (["--no-search"], [])] for _ in range(REPEATS)]
        found, searching = (min(runs, key=lambda run: run["wall"]) for runs in zip(*pairs, strict=True))
        record(
            system,
            "nomagic, estimate",
            "3e-4",
            found["extrapolated_energy"],
            run=f"`--target-error 3e-4` (ends at {found['components']})",
            uncertainty=1e3 * found["extrapolation_error"],
            seconds=found["wall"],
            searching_seconds=searching["wall"],
        )


def bounds():
    for system, case in cases().items():
        for count in case.counts:
            found = nomagic("run", case.source, *case.flags.split(), "-n", count, **THREADS)
            record(system, "nomagic", count, found["energy"], run=f"`-n {count}`", seconds=found["wall"])


def dmrg():
    for system, case in cases().items():
        for dimension in case.dimensions:
            extrapolate = "1" * (dimension == case.dimensions[0])
            command = [*peer("molecules.py"), "dmrg", dimension, case.frozen, case.source]
            found = timed(command, EXTRAPOLATE=extrapolate, **THREADS)
            run, seconds = found["size"], found["wall"]
            record(system, "block2", dimension, found["energy"], run=run, seconds=seconds - found.get("extra", 0))
            if extrapolate:
                record(system, "block2, extrapolated", dimension, found["estimate"], run=run, seconds=seconds)


def ccsd_t():
    for system, case in cases().items():
        if not os.path.exists(case.source):
            found = timed([*peer("molecules.py"), "ccsd_t", 0, case.frozen, case.source], **THREADS)
            record(system, "PySCF CCSD(T)", "whole", found["energy"], seconds=found["wall"])


def draw():
    styles = {"nomagic": "C0o-", "nomagic, estimate": "C0*", "block2": "C1s-", "block2, extrapolated": "C1P"}
    figure, systems = Figure(figsize=(10, 6.5), dpi=110, layout="constrained"), {}
    for run in records.all().values():
        if "seconds" in run:
            points = systems.setdefault(run["system"], {}).setdefault(run["program"], [])
            points.append((run["seconds"], max(abs(run["error"]), 0.02)))
    for axes, (system, lines) in zip(figure.subplots(2, 2).flat, systems.items(), strict=False):
        for program, points in lines.items():
            style = styles.get(program, "C2D")
            axes.loglog(*zip(*points, strict=True), style, markersize=12 if "*" in style else 6, label=program)
        axes.axhline(1.6, color="grey", linestyle=":", label="chemical accuracy")
        axes.set(
            title=system, xlabel="Wall time (s)", ylabel="Absolute error (mHa)", xlim=(0.6, 500), ylim=(0.015, 300)
        )
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9)
    figure.savefig(FIGURES / "race.png")


if __name__ == "__main__":
    run_parts(estimates, bounds, dmrg, ccsd_t)
    draw()
