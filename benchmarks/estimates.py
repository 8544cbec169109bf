"""The estimate of the FCI energy: its error, its cost and its stated uncertainty; and PT2 for an active space.

The part `named` needs FE2S2, as spin.py explains.
"""

import time

from common import (
    DMRG,
    ETHYLENE,
    FCI,
    FE2S2,
    N2_CURVE,
    RESULTS,
    STRETCHED_N2,
    WATER,
    Records,
    fluoride,
    iron_sulfur,
    nomagic,
    run_parts,
)
from pyscf import gto, mcscf, mrpt, scf
from support.known_energies import CALIBRATION, TEST, arguments, exact_energy

from nomagic import PT2, FCISolver

ETHYLENE_CCSD_T = -78.354895
DZ = "--basis", "cc-pvdz", "--project"
NITROGEN = *DZ, "--frozen-core", "--unit", "bohr"
GROWN = "--extrapolate", "--no-search", "--no-exact"
records = Records(RESULTS / "estimates.jsonl")


def errors(found, exact, key="energy"):
    """In mHa: of the variational energy, of the estimate, and the stated uncertainty."""
    variational = {"variational": 1e3 * (found[key] - exact)}
    if found["extrapolated_energy"] is None:
        return variational
    estimate, uncertainty = found["extrapolated_energy"] - exact, found["extrapolation_error"]
    return variational | {"estimate": 1e3 * estimate, "uncertainty": 1e3 * uncertainty}


def named():
    for name, exact, count, *flags in [
        *((f"HF, {length} Å", FCI[length], 16, fluoride(length), *DZ) for length in FCI),
        ("Water", DMRG[WATER], 16, WATER, *DZ),
        ("N₂, 2.118 bohr", N2_CURVE[2.118], 16, "N 0 0 0; N 0 0 2.118", *NITROGEN),
        (
            "N₂, 2.2225 Å, `--project-spin`",
            DMRG[STRETCHED_N2],
            32,
            STRETCHED_N2,
            *DZ,
            "--frozen-core",
            "--project-spin",
        ),
        ("[2Fe-2S], `--project-spin`", FE2S2[1], 32, iron_sulfur(), "--project", "--project-spin"),
        ("Ethylene, frozen core, against CCSD(T)", ETHYLENE_CCSD_T, 16, ETHYLENE, *DZ, "--frozen-core"),
    ]:
        found, plain = (nomagic("run", *flags, "-n", count, *more) for more in (GROWN, []))
        times = {"seconds": found["wall"], "plain_seconds": plain["wall"]}
        records.add(f"named: {name}", components=count, **errors(found, exact), **times)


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
        *GROWN,
    )
    for point in found["points"]:
        records.add(f"curve: {point['value']}", **errors(point, N2_CURVE[point["value"]], "union_energy"))


def coverage(cases=TEST, part="coverage"):
    for case in cases:
        found = nomagic("run", *arguments(case), *GROWN)
        if case.root:
            names = {"energy": "energies", "extrapolated_energy": "extrapolated_energies"}
            names["extrapolation_error"] = "extrapolation_errors"
            found = {name: found[plural][case.root] for name, plural in names.items()}
        run = f"-n {case.components} {case.flags}".strip()
        system = {"system": case.name + ", frozen core" * case.frozen, "basis": case.basis, "run": run}
        records.add(f"{part}: {case.name}, {run}", **system, **errors(found, exact_energy(case)))


def calibration():
    coverage(CALIBRATION, "calibration")


def active_space():
    for length, exact in N2_CURVE.items():
        field = scf.RHF(gto.M(atom=f"N 0 0 0; N 0 0 {length}", unit="bohr", basis="cc-pvdz", verbose=0)).run()
        theirs, ours = mcscf.CASSCF(field, 6, 6).fix_spin_(ss=0).run(), mcscf.CASSCF(field, 6, 6)
        ours.fcisolver = FCISolver(16, project_spin=True)
        ours.run()
        unshifted, started = PT2(ours, frozen=2, ipea=0).run().e_tot, time.perf_counter()
        shifted, seconds = PT2(ours, frozen=2).run().e_tot, time.perf_counter() - started
        nevpt2 = theirs.e_tot + mrpt.NEVPT(theirs).kernel()
        energies = {"casscf": ours.e_tot, "pt2": shifted, "unshifted": unshifted, "nevpt2": nevpt2}
        missed = {method: 1e3 * (energy - exact) for method, energy in energies.items()}
        records.add(f"active_space: {length}", **missed, seconds=seconds)


if __name__ == "__main__":
    run_parts(named, curve, coverage, calibration, active_space)
