"""nomagic beside block2 DMRG and CCSD(T): whole processes, one after another, with the same threads.

block2 comes with the `benchmark` extra. PEER_PYTHON names another interpreter for the peers. FE2S2 is as for spin.py.
"""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from common import (
    DMRG,
    FCI,
    FE2S2,
    FIGURES,
    STRETCHED_N2,
    WATER,
    fluoride,
    header,
    iron_sulfur,
    nomagic,
    row,
    timed,
    warm_cache,
)
from matplotlib.figure import Figure

from nomagic.runtime.threads import thread_count

THREADS = {"OMP_NUM_THREADS": str(thread_count())}
DZ = "--basis cc-pvdz --project"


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


def runs(case):
    """The line in the figure, the run, its energy, its stated uncertainty and its time."""
    for count in case.counts:
        found = nomagic("run", case.source, *case.flags.split(), "-n", count, **THREADS)
        yield "nomagic", f"`-n {count}`", found["energy"], None, found["wall"]
    found = nomagic("run", case.source, *case.flags.split(), "--target-error", 3e-4, "--no-search", **THREADS)
    run = f"`--target-error 3e-4` (ends at {found['components']})"
    yield "nomagic, estimate", run, found["extrapolated_energy"], found["extrapolation_error"], found["wall"]
    peer = [os.environ.get("PEER_PYTHON", sys.executable), Path(__file__).with_name("peers.py")]
    for dimension in case.dimensions:
        extrapolate = "1" * (dimension == case.dimensions[0])
        found = timed([*peer, "dmrg", dimension, case.frozen, case.source], EXTRAPOLATE=extrapolate, **THREADS)
        yield "block2", found["size"], found["energy"], None, found["wall"] - found.get("extra", 0)
        if extrapolate:
            yield "block2, extrapolated", found["size"], found["estimate"], None, found["wall"]
    if not os.path.exists(case.source):
        found = timed([*peer, "ccsd_t", 0, case.frozen, case.source], **THREADS)
        yield "PySCF CCSD(T)", "", found["energy"], None, found["wall"]


def race():
    styles = {"nomagic": "C0o-", "nomagic, estimate": "C0*", "block2": "C1s-", "block2, extrapolated": "C1P"}
    figure = Figure(figsize=(10, 6.5), dpi=110, layout="constrained")
    header("System", "Program", "Run", "Error (mHa)", "Time (s)")
    for axes, (system, case) in zip(figure.subplots(2, 2).flat, cases().items(), strict=True):
        lines = {}
        for program, run, energy, uncertainty, seconds in runs(case):
            error = 1e3 * (energy - case.best)
            row(
                system,
                program,
                run,
                f"{error:.2f}" + (f" ± {1e3 * uncertainty:.2f}" if uncertainty else ""),
                f"{seconds:.1f}",
            )
            lines.setdefault(program, []).append((seconds, max(abs(error), 0.02)))
        for program, points in lines.items():
            style = styles.get(program, "C2D")
            axes.loglog(*zip(*points, strict=True), style, markersize=12 if "*" in style else 6, label=program)
        axes.axhline(1.6, color="grey", linestyle=":", label="chemical accuracy")
        axes.set(
            title=system, xlabel="Wall time (s)", ylabel="Absolute error (mHa)", xlim=(0.7, 500), ylim=(0.015, 300)
        )
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9)
    figure.savefig(FIGURES / "race.png")


if __name__ == "__main__":
    warm_cache()
    race()
