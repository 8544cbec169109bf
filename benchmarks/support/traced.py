"""One run of `solve` as a process of its own: `traced.py INPUT KEYWORDS`, with the keywords in JSON.

It prints the main results, the energy against the clock, and the share of the time that the correction took.
"""

import json
import sys
import time
from collections import Counter
from itertools import pairwise

KEPT = "energy", "components", "extrapolated_energy", "extrapolation_error", "variance_series", "stop_reason", "s2"


def traced(source, keywords):
    started, steps = time.perf_counter(), []
    import nomagic  # on the clock

    def note(now):
        steps.append((time.perf_counter() - started, now.stage, now.energy))

    found = nomagic.solve(source, progress=note, **keywords).to_dict()
    spent, descent = Counter(), []
    for (before, _, _), (seconds, stage, energy) in pairwise([(0.0, "", 0.0), *steps]):
        spent[stage] += seconds - before
        if stage in ("grow", "relax") and (
            not descent or (seconds > 1.04 * descent[-1][0] and energy < descent[-1][1])
        ):
            descent.append((round(seconds, 1), round(energy, 6)))
    share = spent["correct"] / (time.perf_counter() - started)
    return {key: found.get(key) for key in KEPT} | {"correction_share": share, "descent": descent}


if __name__ == "__main__":
    print(json.dumps(traced(sys.argv[1], json.loads(sys.argv[2]))))
