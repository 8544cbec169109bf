"""What the search for a lower state adds to the README's four runs: whole processes, the best of several in turn.

FE2S2 is as for spin.py. RELEASED may name the source folder of an earlier release, which then runs beside them.
"""

import os

from common import header, nomagic, row, warm_cache
from race import THREADS, cases

REPEATS = int(os.environ.get("REPEATS", 3))

if __name__ == "__main__":
    warm_cache()
    header("System", "Error (mHa)", "Time (s)", "With `--no-search`", *["Released"] * ("RELEASED" in os.environ))
    for name, case in cases().items():
        asked = "run", case.source, "--target-error", 3e-4
        flags = [flag for flag in case.flags.split() if flag != "--project"]
        kinds = [(flags, {}), ([*flags, "--no-search"], {})]
        kinds += [(case.flags.split(), {"PYTHONPATH": os.environ.get("RELEASED")})] * ("RELEASED" in os.environ)
        runs = [[nomagic(*asked, *own, **THREADS, **more) for own, more in kinds] for _ in range(REPEATS)]
        error, stated = 1e3 * (runs[0][0]["extrapolated_energy"] - case.best), 1e3 * runs[0][0]["extrapolation_error"]
        times = (min(run["wall"] for run in kind) for kind in zip(*runs, strict=True))
        row(name, f"{error:.2f} ± {stated:.2f}", *(f"{seconds:.1f}" for seconds in times))
