"""[4Fe-4S] and Cr₂, beside block2 and beside version 2 of nomagic (commit f87a892).

RELEASED names the `src` folder of a checkout of that commit. The rest is as for clusters.py.
"""

import os
import sys

from clusters import BOTH, block2, ours
from common import header, row, run_parts, timed

CUBANE = {"project_spin": True}
UCCSD_T = -320.646977  # by PySCF, from the lowest UHF determinant
SIZES = 64, 128, 256


def seconds_until(found, energy):
    """With the time that the process took to start."""
    return next((seconds for seconds, own in found["descent"] if own <= energy), float("inf"))


def against_version_2():
    header("Space", "Run", "Energy (Ha)", "Time (s)", "Passes version 2 at (s)")
    released = {"PYTHONPATH": os.environ["RELEASED"]}
    timed([sys.executable, "-m", "nomagic", "run", "H 0 0 0; H 0 0 1", "-n", 2, "--project-spin", "-q"], **released)
    for name, options in (("fe4s4", CUBANE), ("cr2_24e30o", BOTH)):
        keywords = options | {"components": 32, "max_time": 400}
        old = ours(name, "-n 32, version 2", keywords, **released)
        row(name, "Version 2, `-n 32`", f"{old['energy']:.6f}", f"{old['wall']:.0f}", "")
        for size in (32, 48):
            new = ours(name, f"-n {size}", keywords | {"components": size})
            passes = f"{seconds_until(new, old['energy']):.0f}".replace("inf", "")
            row(name, f"`-n {size}`", f"{new['energy']:.6f}", f"{new['wall']:.0f}", passes)


def estimates():
    header("Space", "Run", "Energy (Ha)", "Estimate (Ha)", "Time (s)", "In the correction", "Memory (MB)")
    runs = [("fe4s4", "--max-time 120", CUBANE | {"components": 512, "max_time": 120})]
    runs += [("fe4s4", f"-n {size}", CUBANE | {"components": size}) for size in SIZES]
    runs += [("cr2_24e30o", "-n 32", BOTH | {"components": 32})]
    for name, label, keywords in runs:
        found = ours(name, f"{label} --extrapolate", {"extrapolate": True, "max_time": 3600} | keywords)
        estimate = f"{found['extrapolated_energy']:.4f} ± {found['extrapolation_error']:.4f}"
        measured = f"{found['wall']:.0f}", f"{found['correction_share']:.0%}", f"{found['memory']:.0f}"
        row(name, f"`{label}` ({found['components']})", f"{found['energy']:.6f}", estimate, *measured)
    first = ours("fe4s4", "--max-time 120 --extrapolate", {})
    print(f"\nThe first run passes UCCSD(T) after {seconds_until(first, UCCSD_T):.0f} s")


def dmrg():
    header("Bond dimension", "Energy (Ha)", "Time (s)")
    for sweep in {own["dimension"]: own for own in block2("fe4s4", 3600, (), OMP_NUM_THREADS="1")["sweeps"]}.values():
        row(sweep["dimension"], f"{sweep['energy']:.6f}", f"{sweep['seconds']:.0f}")


if __name__ == "__main__":
    run_parts(against_version_2, estimates, dmrg)
