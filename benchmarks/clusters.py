"""Active spaces of 22 to 36 orbitals: the estimates against converged DMRG, and the time that each program needs.

Results are kept in results/clusters.jsonl, and a case that is there is not run again. PEER_PYTHON is as for race.py.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
from common import RESULTS, Records, header, row, run_parts, timed
from spaces import path_of

#: The first spaces fixed the uncertainty, and the others test it.
FITTED = "nico", "cu2o2", "mn_salen"
HELD_OUT = "zno", "crh", "cu2", "nih2", "scf", "cuco", "mnf"
# Natural orbitals, grouped by irrep, serve DMRG better than localised ones on nih2. These they leave far too high.
LOCALISED = "cu2", "scf"
BOTH = {"project": True, "project_spin": True}
WANTED = 1e-3  # hartree
RUNS = {
    "`-n 12`": {"components": 12, "extrapolate": True, "seed": 1, "search": False},
    "`-n 32`": {"components": 32, "extrapolate": True, "seed": 2, "search": False},
    "`--target-error 1e-3`": {"target_error": WANTED, "max_time": 600},
}
HERE, TWO_THREADS = Path(__file__).parent, {"OMP_NUM_THREADS": "2"}
records = Records(RESULTS / "clusters.jsonl")


def block2(name, seconds=300, flags=None, **environment):
    flags = ["--localise" if name in LOCALISED else "--by-irrep"] if flags is None else flags
    command = [os.environ.get("PEER_PYTHON", sys.executable), HERE / "dmrg.py"]
    return records.once(
        f"{name} block2", lambda: timed([*command, path_of(name), seconds, *flags], **TWO_THREADS | environment)
    )


def ours(name, label, keywords, **environment):
    command = [sys.executable, HERE / "traced.py"]
    return records.once(
        f"{name} {label}",
        lambda: timed([*command, path_of(name), json.dumps(keywords)], **TWO_THREADS | environment),
    )


def estimate_against(found, reference):
    return f"{1e3 * (found['extrapolated_energy'] - reference):+.2f} ± {1e3 * found['extrapolation_error']:.2f}"


def seconds_of_block2(found):
    """Until its energy is within the wanted error, and until a line through its last two dimensions is, for good."""
    latest, times, energies, lines = {}, [], [], []
    for sweep in found["sweeps"]:
        latest[sweep["dimension"]] = sweep["discarded"], sweep["energy"]
        last_two = list(latest.values())[-2:]
        lines.append(np.polyfit(*zip(*last_two, strict=True), 1)[1] if len(last_two) == 2 else sweep["energy"])
        times.append(sweep["seconds"])
        energies.append(sweep["energy"])
    close = [abs(np.array(own) - found["estimate"]) < WANTED for own in (energies, lines)]
    firsts = [next((times[at] for at in range(len(times)) if own[at:].all()), np.inf) for own in close]
    return firsts[0], min(firsts)


def honesty():
    header("Space", "DMRG (Ha)", *(f"{label} (mHa)" for label in RUNS))
    ratios, shares = [], []
    for name in HELD_OUT:
        reference = block2(name)
        runs = [ours(name, label, BOTH | keywords) for label, keywords in RUNS.items()]
        cells = (estimate_against(found, reference["estimate"]) for found in runs)
        row(name, f"{reference['estimate']:.5f} ± {reference['error']:.5f}", *cells)
        ratios += [abs(own["extrapolated_energy"] - reference["estimate"]) / own["extrapolation_error"] for own in runs]
        shares += [found["correction_share"] for found in runs if found["components"] >= 32]
    within = sum(ratio <= 1 for ratio in ratios)
    print(f"\n{within} of {len(ratios)} lie within their uncertainty; the worst at {max(ratios):.1f}")
    print(f"With 32 or more, the correction takes {min(shares):.0%} to {max(shares):.0%} of a run")


def race():
    header("Space", "nomagic (mHa)", "Determinants", "Time (s)", "block2's bound (s)", "Its extrapolation (s)")
    ratios, (*_, (label, keywords)) = [], RUNS.items()
    for name in FITTED + HELD_OUT:
        reference, found = block2(name), ours(name, label, BOTH | keywords)
        times = seconds_of_block2(reference)
        cells = (
            f"{own:.0f}" if np.isfinite(own) else f"over {reference['sweeps'][-1]['seconds']:.0f}" for own in times
        )
        row(name, estimate_against(found, reference["estimate"]), found["components"], f"{found['wall']:.0f}", *cells)
        ratios.append(found["wall"] / np.minimum(times, reference["sweeps"][-1]["seconds"]))
    print("\nThe median ratios of the times are {:.2f} and {:.2f}".format(*np.median(ratios, axis=0)))


if __name__ == "__main__":
    run_parts(honesty, race)
