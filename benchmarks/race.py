"""nomagic beside block2 DMRG, selected CI and CCSD(T): whole processes, one after another, with the same threads.

block2 comes with the `benchmark` extra. PEER_PYTHON names another interpreter for the peers.
"""

import os
import sys
from pathlib import Path

import scaling
from common import DMRG, FCI, FIGURES, STRETCHED_N2, WATER, fluoride, header, nomagic, row, run_parts, timed
from matplotlib.figure import Figure

from nomagic.runtime.threads import thread_count

# name: (atoms, frozen orbitals, best energy, our counts, bond dimensions, selection cutoffs)
SYSTEMS = {
    "HF, 0.93 Å": (fluoride(0.93), 0, FCI[0.93], (24, 64), (45, 50, 100), (2e-3,)),
    "HF, 1.73 Å": (fluoride(1.73), 0, FCI[1.73], (24, 64), (45, 50, 100), (2e-3,)),
    "Water": (WATER, 0, DMRG[WATER], (32, 64), (80, 100, 200), (3e-3,)),
    "N₂, 2.2225 Å": (STRETCHED_N2, 2, DMRG[STRETCHED_N2], (16, 64), (100, 200, 400), (1e-2,)),
}
PEERS = {"dmrg": "block2 DMRG", "selected_ci": "PySCF selected CI", "ccsd_t": "PySCF CCSD(T)"}


def runs(atoms, frozen, counts, dimensions, cutoffs):
    threads = {"OMP_NUM_THREADS": str(thread_count())}
    for count in counts:
        found = nomagic(
            "run", atoms, "--basis", "cc-pvdz", "-n", count, "--project", *["--frozen-core"] * bool(frozen), **threads
        )
        yield (
            "nomagic `--project`",
            found | {"size": f"{count} determinants, {found['expanded_components']} with images"},
        )
    peer = [os.environ.get("PEER_PYTHON", sys.executable), Path(__file__).with_name("peers.py")]
    for (method, name), settings in zip(PEERS.items(), (dimensions, cutoffs, [0]), strict=True):
        for setting in settings:
            yield name, timed([*peer, method, setting, frozen, atoms], **threads)


def race():
    figure = Figure(figsize=(10, 7), dpi=100, layout="constrained")
    header("System", "Program", "State", "Error (mHa)", "Time (s)", "Memory (MB)")
    for axes, (system, (atoms, frozen, best, *settings)) in zip(
        figure.subplots(2, 2).flat, SYSTEMS.items(), strict=True
    ):
        lines = {}
        for program, found in runs(atoms, frozen, *settings):
            error = 1e3 * (found["energy"] - best)
            row(system, program, found["size"], f"{error:.2f}", f"{found['wall']:.1f}", f"{found['memory']:.0f}")
            lines.setdefault(program.replace("`", ""), []).append((found["wall"], abs(error)))
        for (program, points), marker in zip(lines.items(), "os^D", strict=True):
            axes.loglog(*zip(*points, strict=True), f"{marker}-", label=program)
        axes.axhline(1.6, color="grey", linestyle=":", label="chemical accuracy")
        axes.set(title=f"{system}, cc-pVDZ", xlabel="Wall time (s)", ylabel="Absolute error (mHa)", xlim=(0.5, 300))
        axes.set_ylim(0.05, 300)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "race.png")


if __name__ == "__main__":
    run_parts(race, scaling.flop_rate)
