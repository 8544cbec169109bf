"""The README's timings, in this tree and in the release that OTHER_PYTHON runs. OTHER_COMMIT names that one.

Install both alike: a checkout without compiled bytecode takes longer to start.
"""

import os
import statistics
import sys

from common import RESULTS, ROOT, Records, run_parts, timed
from race import THREADS, cases

REPEATS = int(os.environ.get("REPEATS", 5))
records = Records(RESULTS / "releases.jsonl")


def estimates():
    """The median times, and both estimates. The two alternate."""
    for system, case in cases().items():
        flags = *case.flags.split(), "--target-error", 3e-4, "--no-search", "--json", "--quiet"
        pythons = {"": sys.executable, "other_": os.environ["OTHER_PYTHON"]}
        runs, values = {side: [] for side in pythons}, {"other": os.environ["OTHER_COMMIT"]}
        for _ in range(REPEATS):
            for side, python in pythons.items():
                runs[side].append(timed([python, "-m", "nomagic", "run", case.source, *flags], **THREADS))
        for side, (first, *_) in runs.items():
            values[f"{side}seconds"] = statistics.median(run["wall"] for run in runs[side])
            values |= {side + key: first[key] for key in ("extrapolated_energy", "extrapolation_error")}
        records.add(f"estimates: {system}", **values)


def _dimer(python):
    flags = "--basis", "def2-svp", "--active", "Fe 3d, O 2p", "--optimize-orbitals", "--outer", "nevpt2"
    run = timed([python, "-m", "nomagic", "ladder", ROOT / "examples" / "fe2ocl6.xyz", *flags, "--json"], **THREADS)
    kept = "memory", "coupling_cm", "active_coupling_cm", "timings"
    return {"seconds": run["wall"]} | {key: run.get(key) for key in kept}


def other_dimer():
    records.add(f"dimer: {os.environ['OTHER_COMMIT']}", **_dimer(os.environ["OTHER_PYTHON"]))


def dimer():
    records.add("dimer: This release", **_dimer(sys.executable))


if __name__ == "__main__":
    run_parts(estimates, other_dimer, dimer)
