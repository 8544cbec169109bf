"""The speed of one evaluation of energy and gradient: against DGEMM, the count and threads; and of reading."""

import time

import numpy as np
from common import fluoride, header, row, run_parts
from threadpoolctl import threadpool_limits

from nomagic.chemistry.molecule import MoleculeOptions
from nomagic.chemistry.system import Molecule
from nomagic.io.fcidump import parse_fcidump
from nomagic.io.geometries.reading import parse_inline
from nomagic.runtime.threads import thread_count, using_threads
from nomagic.solver.optimise.relaxation import descend
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings


def median_time(function, repeats):
    """After one call to warm up. A slow function gets fewer repeats."""
    function()
    ticks = [time.perf_counter()]
    while len(ticks) <= repeats and ticks[-1] < ticks[0] + 8:
        function()
        ticks.append(time.perf_counter())
    return float(np.median(np.diff(ticks)))


def fastest_in_turn(measure, settings, rounds=3):
    """The least of each time over the rounds. The settings take turns, so that a busy spell does not favour one."""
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
    header(
        "Threads",
        "256 determinants (ms)",
        "Useful Gflop/s",
        "DGEMM Gflop/s",
        "Share",
        "Speed-up",
        "Whole step (ms)",
        "Speed-up",
    )
    (ansatz, components), matrix, settings = state(256), np.ones((2000, 2000)), sorted({1, thread_count()})

    def measure(threads):
        with threadpool_limits(threads):
            product = median_time(lambda: matrix @ matrix, 5)
        return product, evaluation_time(ansatz, components, threads), step_time(ansatz, components, threads)

    times = fastest_in_turn(measure, settings)
    for threads, (product, seconds, step) in zip(settings, times, strict=True):
        rate, peak = useful_flops(256) / seconds, 2 * len(matrix) ** 3 / product
        row(
            threads,
            f"{1e3 * seconds:.0f}",
            f"{rate / 1e9:.1f}",
            f"{peak / 1e9:.1f}",
            f"{rate / peak:.0%}",
            f"{times[0, 1] / seconds:.2f}",
            f"{1e3 * step:.0f}",
            f"{times[0, 2] / step:.2f}",
        )


def counts():
    sizes = (50, 100, 200, 350, 500)
    times = [step_time(*state(count), None) for count in sizes]
    header("Determinants", *sizes, "Exponent")
    row(
        "One step (ms)",
        *(f"{1e3 * seconds:.1f}" for seconds in times),
        f"{np.polyfit(np.log(sizes), np.log(times), 1)[0]:.2f}",
    )


def reading():
    header("FCIDUMP lines", "Time to read (s)")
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
        row(f"{len(lines):,}", f"{median_time(lambda text=text: parse_fcidump(text, 'FCIDUMP'), 1):.2f}")


if __name__ == "__main__":
    run_parts(flop_rate, counts, reading)
