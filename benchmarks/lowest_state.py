"""Default runs to a target error, on Hamiltonians that nobody chose, against exact diagonalisation over all sectors.

    python benchmarks/lowest_state.py [FIRST COUNT [TABLE]]

Draws under 30,000 served in tuning. Each finished draw is a row of the table, and is not run again: delete the table
to start afresh. Two copies of this script with different ranges may share it.
"""

import sys
import warnings
from pathlib import Path

import draws
import tables
from common import RESULTS, Records

import nomagic

MOST_SECONDS = 120


def measured(number):
    draw = draws.draw(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nomagic.NomagicWarning)
        result = nomagic.solve(draw.hamiltonian, exact=False, threads=1, max_time=MOST_SECONDS, **draw.options)
    exact, found = draw.exact(), result.to_dict()
    return {
        "family": draws.family_of(number).__name__,
        "system": draw.name,
        "target": draw.options["target_error"],
        "met": found["target_met"],
        "exact": exact,
        "error": None if found["extrapolated_energy"] is None else found["extrapolated_energy"] - exact,
        "uncertainty": found["extrapolation_error"],
        "went_on": "went on" in (found["lower_state_search"] or ""),
        "components": result.components,
        "seconds": round(result.seconds, 1),
    }


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3] or (30_000, 304))
    table = Records(Path(sys.argv[3]) if sys.argv[3:] else RESULTS / "lowest_state.jsonl", threads=1)
    drawn = [table.once(number, lambda number=number: measured(number)) for number in range(first, first + count)]
    print(tables.families(drawn))
