"""The estimate of the FCI energy: its error, its cost and its stated uncertainty; and PT2 for an active space.

The part `named` needs FE2S2, as spin.py explains.
"""

import time

import numpy as np
from common import (
    DMRG,
    ETHYLENE,
    FCI,
    FE2S2,
    N2_CURVE,
    STRETCHED_N2,
    WATER,
    fluoride,
    header,
    iron_sulfur,
    nomagic,
    row,
    run_parts,
)
from known_energies import CALIBRATION, TEST, arguments, exact_energy
from pyscf import gto, mcscf, mrpt, scf

from nomagic import PT2, FCISolver

ETHYLENE_CCSD_T = -78.354895
DZ = "--basis", "cc-pvdz", "--project"
NITROGEN = *DZ, "--frozen-core", "--unit", "bohr"


def errors(found, exact, key="energy"):
    """In mHa: of the variational energy, of the estimate, and the stated uncertainty."""
    if found["extrapolated_energy"] is None:
        return 1e3 * (found[key] - exact), np.nan, np.nan
    return 1e3 * (found[key] - exact), 1e3 * (found["extrapolated_energy"] - exact), 1e3 * found["extrapolation_error"]


def cells(three):
    return f"{three[0]:.3f}", f"{three[1]:+.3f}", f"{three[2]:.3f}"


def named():
    header("System", "`-n`", "Variational error (mHa)", "Of the estimate", "Uncertainty", "Time (s)", "Without it")
    for name, exact, count, *flags in [
        *((f"HF, {length} Å", FCI[length], 16, fluoride(length), *DZ) for length in FCI),
        ("Water", DMRG[WATER], 16, WATER, *DZ),
        ("N₂, 2.118 bohr", N2_CURVE[2.118], 16, "N 0 0 0; N 0 0 2.118", *NITROGEN),
        ("N₂, 2.2225 Å", DMRG[STRETCHED_N2], 32, STRETCHED_N2, *DZ, "--frozen-core", "--project-spin"),
        ("[2Fe-2S]", FE2S2[1], 32, iron_sulfur(), "--project", "--project-spin"),
        ("Ethylene, against CCSD(T)", ETHYLENE_CCSD_T, 16, ETHYLENE, *DZ, "--frozen-core"),
    ]:
        found, plain = (nomagic("run", *flags, "-n", count, *more) for more in (["--extrapolate", "--no-search"], []))
        row(name, count, *cells(errors(found, exact)), f"{found['wall']:.1f}", f"{plain['wall']:.1f}")


def curve():
    lengths = ",".join(map(str, N2_CURVE))
    found = nomagic(
        "scan",
        "N 0 0 0; N 0 0 {R}",
        "--values",
        lengths,
        *NITROGEN,
        "-n",
        24,
        "--project-spin",
        "--extrapolate",
        "--no-search",
    )
    header("N₂ (bohr)", "Error of the union (mHa)", "Of the estimate", "Uncertainty")
    for point in found["points"]:
        row(point["value"], *cells(errors(point, N2_CURVE[point["value"]], "union_energy")))
    print(f"\n{found['wall']:.0f} s")


def honesty(cases=TEST):
    header("System", "Basis", "Run", "Variational error (mHa)", "Of the estimate", "Uncertainty", "Ratio")
    table = []
    for case in cases:
        found = nomagic("run", *arguments(case), "--extrapolate", "--no-search")
        if case.root:
            names = {"energy": "energies", "extrapolated_energy": "extrapolated_energies"}
            names["extrapolation_error"] = "extrapolation_errors"
            found = {name: found[plural][case.root] for name, plural in names.items()}
        table.append(three := errors(found, exact_energy(case)))
        run = f"`-n {case.components} {case.flags}".strip() + "`"
        row(
            case.name + ", frozen core" * case.frozen,
            case.basis,
            run,
            *cells(three),
            f"{abs(three[1]) / three[2]:.1f}",
        )
    variational, missed, stated = np.abs(table).T
    once, twice, closer = (
        (missed <= stated).sum(),
        (missed <= 2 * stated).sum(),
        (missed < variational)[variational > 0.5],
    )
    print(f"\nOf {len(table)}: {once} within the uncertainty, {twice} within twice it")
    print(f"Median of the uncertainty over the variational error: {np.nanmedian(stated / variational):.2f}")
    print(f"The estimate is the closer for {closer.sum()} of the {len(closer)} that are over 0.5 mHa off")


def calibration():
    honesty(CALIBRATION)


def active_space():
    header("N₂ (bohr)", "Error of CASSCF(6,6) (mHa)", "With `PT2`", "With `ipea=0`", "With NEVPT2", "`PT2` (s)")
    for length, exact in N2_CURVE.items():
        field = scf.RHF(gto.M(atom=f"N 0 0 0; N 0 0 {length}", unit="bohr", basis="cc-pvdz", verbose=0)).run()
        theirs, ours = mcscf.CASSCF(field, 6, 6).fix_spin_(ss=0).run(), mcscf.CASSCF(field, 6, 6)
        ours.fcisolver = FCISolver(16, project_spin=True)
        ours.run()
        unshifted, started = PT2(ours, frozen=2, ipea=0).run().e_tot, time.perf_counter()
        shifted, seconds = PT2(ours, frozen=2).run().e_tot, time.perf_counter() - started
        energies = ours.e_tot, shifted, unshifted, theirs.e_tot + mrpt.NEVPT(theirs).kernel()
        row(length, *(f"{1e3 * (energy - exact):.1f}" for energy in energies), f"{seconds:.1f}")


if __name__ == "__main__":
    run_parts(named, curve, honesty, calibration, active_space)
