"""The README's four timings, alternately in this tree and in the release that OTHER_PYTHON runs.

Install both alike: a checkout without compiled bytecode takes longer to start.
"""

import os
import statistics
import sys

from common import RESULTS, Records, run_parts, timed
from race import THREADS, cases

REPEATS = int(os.environ.get("REPEATS", 5))
records = Records(RESULTS / "releases.jsonl")


def estimates():
    """The median times, and both estimates. OTHER_COMMIT names the other release in the records."""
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


if __name__ == "__main__":
    run_parts(estimates)
