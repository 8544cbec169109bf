"""Refits the solver's empirical constants, and prints each beside the value in use. It changes no source.

The runs behind `extrapolation`, `large_spaces` and `effort` are kept in results/.
`gaps` reads those of excited_states.py.
"""

import time
import warnings
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import clusters
import excited_states
import numpy as np
import spaces
from common import RESULTS, Records, header, nomagic, row, run_parts
from scipy.optimize import minimize
from support.known_energies import CALIBRATION, S, arguments, exact_energy

from nomagic import solve
from nomagic.ansatz.determinants.spin.policy import spin_mixing
from nomagic.solver import effort as effort_rules
from nomagic.solver.estimate import correction, extrapolation as rules, gaps as gap_rules

LEAST_ERROR = 2e-5  # hartree. Under this a state is all but exact, and says nothing of a slope.
SHARES = "_FLOOR", "_OF_STEP", "_OF_DISTANCE", "_OF_DRIFT", "_OF_MIXING", "_OF_SIZE"
EFFORTS = (
    "RELAXATION_STEPS",
    "_SHORTEST_PURSUIT",
    "WORTHWHILE_AFTER_PRUNING",
    "_NUMBERS_IN_ALL_ROUNDS",
    "_COSTLY_PAIR",
    "_OF_A_COMPONENT",
    "_OF_THE_SCALE",
)
EFFORT_CASES = CALIBRATION[9], CALIBRATION[10], CALIBRATION[22]


def series_of(case):
    found = nomagic("run", *arguments(case), "--extrapolate", "--no-search", "--no-exact")
    mixing = 0.0 if S in case.flags else spin_mixing(found["s2"], (4 + case.spin, 4))
    return {"series": found["variance_series"], "mixing": mixing, "exact": exact_energy(case)}


def misses(records, along_correction):
    """The error and the uncertainty of each estimate, by the rules as they stand."""
    kind, found = SimpleNamespace(energy_scale=1.0, error_follows_correction=along_correction, fermions=14), []
    for record in records:
        points = [rules.VariancePoint(own["components"], own["energy"], own["variance"]) for own in record["series"]]
        corrections = [own["pt2_correction"] if along_correction else None for own in record["series"]]
        estimate = rules.extrapolate(points, corrections, kind, record["mixing"], record.get("elevation"))
        if estimate.energy is not None:
            found.append((estimate.energy - record["exact"], estimate.error))
    return np.abs(found).T


def refit(records, names, along_correction):
    """By the greatest likelihood of errors that fall off exponentially, with nine in ten inside the uncertainty.

    Each constant stays within a factor of four, since a few dozen errors cannot tell all the terms apart.
    """

    def unlikeliness(logarithms):
        with patch.multiple(rules, **dict(zip(names, np.exp(logarithms), strict=True))):
            errors, stated = misses(records, along_correction)
        return np.sum(np.log(10) * errors / stated + np.log(stated))

    start = np.log([getattr(rules, name) for name in names])
    best = minimize(unlikeliness, start, method="Nelder-Mead", bounds=np.add.outer(start, np.log([1 / 4, 4])))
    for name, value in zip(names, np.exp(best.x), strict=True):
        row(f"`{name}`", getattr(rules, name), f"{value:.2g}")


def extrapolation():
    table, cases = Records(RESULTS / "series.jsonl"), [case for case in CALIBRATION if not case.root]
    records = [table.once(f"{case.name} {case.flags}", lambda case=case: series_of(case)) for case in cases]
    records = [own for own in records if own["series"][-1]["energy"] - own["exact"] > LEAST_ERROR]
    slopes = [(own["exact"] - own["series"][-1]["energy"]) / own["series"][-1]["pt2_correction"] for own in records]
    header("Constant", "In use", "Refitted")
    row("`_USUAL_SLOPE`", rules._USUAL_SLOPE, f"{np.median(slopes):.2f}")
    refit(records, SHARES, along_correction=True)
    refit(records, ("_FLATTENING", "_SCATTER"), along_correction=False)
    errors, stated = misses(records, along_correction=True)
    print(f"\nAs they are, {(errors <= stated).sum()} of {len(errors)} estimates lie within their uncertainty")


def large_series(name, size):
    """With what the rule was last given, which a result does not hold."""
    with patch.object(correction, "extrapolate", wraps=rules.extrapolate) as rule:
        solve(spaces.path_of(name), size, size, extrapolate=True, search=False, **clusters.BOTH)
    points, corrections, _, mixing, level_shift = rule.call_args.args
    series = [own._asdict() | {"pt2_correction": value} for own, value in zip(points, corrections, strict=True)]
    return {"series": series, "mixing": mixing, "elevation": level_shift, "exact": clusters.block2(name)["estimate"]}


def large_spaces():
    table = Records(RESULTS / "series.jsonl")
    records = [
        table.once(f"{name} -n {size}", partial(large_series, name, size))
        for size in (8, 16, 28, 48)
        for name in clusters.FITTED
    ]
    header("Constant", "In use", "Refitted")
    refit(records, ("_OF_A_LARGE_SPACE",), along_correction=True)
    errors, stated = misses(records, along_correction=True)
    print(f"\nAs it is, {(errors <= stated).sum()} of {len(errors)} estimates lie within their uncertainty")


def gaps():
    records = Records(RESULTS / "quest.jsonl").all()
    names = [name for name in records if excited_states.CASES[name].calibrates]
    ratios = [
        abs(error) / stated for name in names for error, stated, _ in excited_states.compared(name, records[name])
    ]
    header("Constant", "In use", "With nine gaps in ten inside their uncertainty")
    row("`_INDEPENDENT_SHARE`", share := gap_rules._INDEPENDENT_SHARE, f"{share * np.quantile(ratios, 0.9):.2g}")


def cost_of(changes):
    """The mean logarithm of error × √time, which more components alone would leave about the same."""
    costs = []
    for seed, case in enumerate(2 * EFFORT_CASES):
        flags = {flag[2:].replace("-", "_"): True for flag in case.flags.split()}
        with patch.multiple(effort_rules, **changes), warnings.catch_warnings(action="ignore"):
            options, started = {"basis": case.basis, "frozen_core": case.frozen, "threads": 1}, time.process_time()
            energy = solve(case.atoms, case.components, seed, search=False, **options, **flags).energy
        costs.append(np.log(time.process_time() - started) / 2 + np.log(energy - exact_energy(case)))
    return {"cost": np.mean(costs)}


def effort():
    table, unchanged = Records(RESULTS / "effort.jsonl"), {EFFORTS[0]: getattr(effort_rules, EFFORTS[0])}
    table.once("compiling", lambda: cost_of(unchanged))
    usual = table.once("as they are", lambda: cost_of(unchanged))["cost"]
    header("Constant", "In use", "Error × √time when halved", "When doubled")
    for name in EFFORTS:
        value = getattr(effort_rules, name)
        trials = [{name: type(value)(value * factor)} for factor in (0.5, 2)]
        costs = [table.once(repr(trial), lambda trial=trial: cost_of(trial))["cost"] for trial in trials]
        row(f"`{name}`", value, *(f"{np.exp(cost - usual):.2f}" for cost in costs))


if __name__ == "__main__":
    run_parts(extrapolation, large_spaces, gaps, effort)
