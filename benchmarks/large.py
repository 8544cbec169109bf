"""Many determinants, and larger bases."""

import math

from common import CCSD_T, FCI, WATER, header, nomagic, row, run_fluoride, run_parts

BENZENE = "; ".join(
    f"{symbol} {radius * math.cos(k * math.pi / 3):.8f} {radius * math.sin(k * math.pi / 3):.8f} 0"
    for symbol, radius in (("C", 1.39), ("H", 2.48))
    for k in range(6)
)


def report(name, found, remark=""):
    header("Case", "Energy (Ha)", "Correlation (mHa)", "Converged", "Time (s)", "Memory (MB)", "")
    correlation = f"{1e3 * (found['energy'] - found['reference_energy']):.1f}"
    row(
        name,
        f"{found['energy']:.6f}",
        correlation,
        found["converged"],
        f"{found['wall']:.0f}",
        f"{found['memory']:.0f}",
        remark,
    )


def many_determinants():
    found = run_fluoride(0.93, 256)
    remark = f"{found['error']:.2f} mHa above FCI; CCSD(T) is {1e3 * (CCSD_T[0.93] - FCI[0.93]):.2f}"
    report("Hydrogen fluoride, cc-pVDZ, `-n 256`", found, remark)


def water():
    report("Water, cc-pVTZ, `-n 64`", nomagic("run", WATER, "--basis", "cc-pvtz", "-n", 64))


def benzene():
    flags = ["--basis", "cc-pvdz", "--frozen-core", "--density-fit", "-n", 8]
    report("Benzene, cc-pVDZ, `--frozen-core --density-fit -n 8`", nomagic("run", BENZENE, *flags))


if __name__ == "__main__":
    run_parts(many_determinants, water, benzene)
