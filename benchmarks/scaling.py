"""The speed of one evaluation of energy and gradient: against DGEMM, the count and threads; and of reading.
Then whole runs on one core, two threads and two MPI ranks; on eight ranks; and the serial share of a large one.
"""

import math
import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import RESULTS, Records, fluoride, iron_sulfur, run_parts, timed
from spaces import path_of
from threadpoolctl import threadpool_limits

from nomagic.chemistry.molecule import MoleculeOptions
from nomagic.chemistry.system import Molecule
from nomagic.io.fcidump import parse_fcidump
from nomagic.io.geometries.reading import parse_inline
from nomagic.runtime.threads import thread_count, using_threads
from nomagic.solver.optimise.relaxation import descend
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings

# Assumed for each level of a tree of ranks, with packing and summing.
BYTES_A_SECOND, SECONDS_A_MESSAGE = 1e9, 1e-4
REPEATS = int(os.environ.get("REPEATS", 2))
records = Records(RESULTS / "scaling.jsonl")


def median_time(function, repeats):
    """After one call to warm up. A slow function gets fewer repeats."""
    function()
    ticks = [time.perf_counter()]
    while len(ticks) <= repeats and ticks[-1] < ticks[0] + 8:
        function()
        ticks.append(time.perf_counter())
    return float(np.median(np.diff(ticks)))


def fastest(measure, settings, rounds=3):
    """The least of each time over the rounds. The settings alternate, so that a busy spell does not favour one."""
    return np.min([[measure(setting) for setting in settings] for _ in range(rounds)], axis=0)


def state(count, atoms=None, basis="cc-pvdz"):
    ansatz = Molecule.at(parse_inline(atoms or fluoride(0.93)), MoleculeOptions(basis)).ansatz()
    rng = np.random.default_rng(0)
    start = ansatz.start(rng)
    return ansatz, ansatz.normalize(start + 0.05 * rng.normal(size=(count, start.size)))


def step_time(ansatz, components, threads):
    """A whole relaxation step: frames, pairs, eigenproblem, gradient and the optimiser's own work."""
    with using_threads(threads):
        steps = descend(ansatz, Run(ansatz, Settings(1), Monitor(), ()).spanned_by(components, 1e-7))
        return median_time(lambda: next(steps), max(7, min(60, 5000 // len(components))))


def evaluation_time(ansatz, components, threads):
    """The matrices and their gradient."""
    weights = np.ones((len(components),) * 2)
    with using_threads(threads):
        return median_time(
            lambda: ansatz.bras(components).elements(components, gradient=True).gradient(weights, weights), 21
        )


def useful_flops(count, size=19, n=5):
    """The multiply-adds that the formulas need, with no padding: for each ordered pair, then for each frame."""
    v, packed = size - n, size * (size + 1) // 2
    pair = (2 * n * v) ** 2 + 2 * (2 * size**2 * n + n**3 + 2 * n**2 * v + n**2 * size)
    frame = packed * size * 2 * n * (size + 2 * n) + n * (2 * n - 1) * size * v * (size + v)
    return 2 * (count**2 * pair + count * frame)


def flop_rate():
    (ansatz, components), matrix, settings = state(256), np.ones((2000, 2000)), sorted({1, thread_count()})

    def measure(threads):
        with threadpool_limits(threads):
            product = median_time(lambda: matrix @ matrix, 5)
        return product, evaluation_time(ansatz, components, threads), step_time(ansatz, components, threads)

    times = fastest(measure, settings)
    for threads, (product, seconds, step) in zip(settings, times, strict=True):
        rate, peak = useful_flops(256) / seconds, 2 * len(matrix) ** 3 / product
        records.add(
            f"flop_rate: {threads}",
            milliseconds=1e3 * seconds,
            rate=rate / 1e9,
            peak=peak / 1e9,
            share=rate / peak,
            speed_up=times[0, 1] / seconds,
            step_milliseconds=1e3 * step,
        )


def counts():
    sizes = (50, 100, 200, 350, 500)
    times = [step_time(*state(count), None) for count in sizes]
    exponent, milliseconds = np.polyfit(np.log(sizes), np.log(times), 1)[0], [1e3 * seconds for seconds in times]
    records.add("counts: One relaxation step", sizes=sizes, milliseconds=milliseconds, exponent=exponent)


def reading():
    for size in (38, 45, 54):
        p, q = np.tril_indices(size)
        left, right = np.tril_indices(len(p))
        values = np.random.default_rng(0).normal(size=len(left)) / size**2
        indices = (np.array([p[left], q[left], p[right], q[right]]) + 1).T.tolist()
        lines = [
            f"{value:23.16E} {i:3d} {j:3d} {k:3d} {m:3d}".replace("E", "D")
            for value, (i, j, k, m) in zip(values, indices, strict=True)
        ]
        lines += [f"{i}.0 {i} {i} 0 0" for i in range(1, size + 1)]
        text = "\n".join([f"&FCI NORB={size},NELEC=2,MS2=0 /", *lines, "0.0 0 0 0 0"])
        seconds = median_time(partial(parse_fcidump, text, "FCIDUMP"), 1)
        records.add(f"reading: {size} orbitals", millions=len(lines) / 1e6, seconds=seconds)


def whole_run(arguments, threads=1, ranks=1):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] * (ranks > 1)
    command = [*launcher, sys.executable, "-m", "nomagic", *arguments, "--json", "--quiet"]
    found = timed(command, OMP_NUM_THREADS=str(threads))
    print(f"{threads} threads on each of {ranks} ranks: {found['wall']:.1f} s", flush=True)
    return found


def on_two_cores(name, arguments):
    """Rounding can send a run down another path, so each layout's energies are kept beside its time."""
    layouts = {"one": (1, 1), "threads": (2, 1), "ranks": (1, 2)}
    rounds = [{key: whole_run(arguments, *layout) for key, layout in layouts.items()} for _ in range(REPEATS)]
    best = {key: min((runs[key] for runs in rounds), key=lambda run: run["wall"]) for key in layouts}
    energies = {key: [state["energy"] for state in run.get("states", [run])] for key, run in best.items()}
    one, threads, two = (run["wall"] for run in best.values())
    values = {"seconds": one, "on_threads": one / threads, "on_2": one / two}
    Records(records.path, 1).add(f"ranks: {name}", **values, repeats=REPEATS, energies=energies)


def ladder(flags="-n 12"):
    on_two_cores(f"[2Fe-2S], `ladder {flags}`", ["ladder", iron_sulfur(), *flags.split()])


def cubane(flags="-n 16 --project-spin"):
    """Building its file takes minutes."""
    on_two_cores(f"[4Fe-4S], `{flags}`", ["run", path_of("fe4s4"), *flags.split()])


def longer_runs():
    ladder("--target-error 2.5e-4")
    cubane("-n 48 --project-spin --extrapolate")


def eight_ranks():
    """However few the cores. Three spins make groups of three, three and two ranks."""
    arguments = "ladder", iron_sulfur(), "-n", 4, "--rounds", 0, "--max-multiplicity", 5, "--extrapolate"
    serial, shared = (whole_run(arguments, ranks=ranks)["states"] for ranks in (1, 8))
    for alone, together in zip(serial, shared, strict=True):
        difference = together["extrapolated_energy"] - alone["extrapolated_energy"]
        values = {"estimate": alone["extrapolated_energy"], "error": alone["extrapolation_error"]}
        Records(records.path, 1).add(f"eight_ranks: {alone['multiplicity']}", **values, difference=difference)


def replayed(stage, ranks):
    """The seconds of a stage if each shared call waits for the rank with the most rows, and for its messages."""
    seconds = stage["seconds"]
    for rows, shared, calls, sent in stage["shared"]:
        messages = (calls * SECONDS_A_MESSAGE + sent / BYTES_A_SECOND) * math.log2(ranks)
        seconds += shared * (math.ceil(rows / ranks) / rows - 1) + messages
    return seconds


def serial_share(count=256):
    """A longer relaxation, or an estimate, would add only to the stages that share best."""
    flags = "-n", count, "--project-spin", "--max-iterations", 20, "--quiet"
    script = Path(__file__).parent / "support" / "stage_times.py"
    stages = timed([sys.executable, script, "run", path_of("fe4s4"), *flags], OMP_NUM_THREADS="1")["stages"]
    shared = [entry for stage in stages.values() for entry in stage["shared"]]
    whole = {"seconds": sum(stage["seconds"] for stage in stages.values()), "shared": shared}
    for name, stage in (stages | {"All": whole}).items():
        serial = stage["seconds"] - sum(entry[1] for entry in stage["shared"])
        values = {"seconds": stage["seconds"], "serial": serial, "share": serial / stage["seconds"]}
        values |= {f"on_{ranks}": stage["seconds"] / replayed(stage, ranks) for ranks in (8, 64)}
        Records(records.path, 1).add(
            f"serial_share: {count}, {name}", **values, shared=stage["shared"] * (name != "All")
        )


def small_serial_share():
    serial_share(24)


if __name__ == "__main__":
    run_parts(flop_rate, counts, reading, ladder, cubane, longer_runs, eight_ranks, small_serial_share, serial_share)
