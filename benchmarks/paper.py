"""The three result figures of McClean and Aspuru-Guzik, from real runs, and their numbers beside ours.
Then its molecule, hydrogen fluoride, over five seeds and with projection; and the cost of starting up.

Scans are kept in benchmarks/output and resumed. Delete that folder to measure afresh.
"""

import sys
import tempfile

import numpy as np
from common import (
    CCSD_T,
    DMRG,
    FCI,
    FIGURES,
    OUTPUT,
    RESULTS,
    RHF,
    SEEDS,
    STRETCHED_N2,
    TRUNCATED_CI,
    Records,
    fluoride,
    nomagic,
    run_fluoride,
    run_parts,
    timed,
)
from matplotlib.figure import Figure
from pyscf import fci, gto, scf

records = Records(RESULTS / "paper.jsonl")


def compare(quantity, ours, paper=""):
    records.add(f"figures: {quantity}", paper=paper, ours=ours)


def scan(name, template, basis, values, count):
    OUTPUT.mkdir(exist_ok=True)
    found = nomagic(
        "scan",
        template,
        "--basis",
        basis,
        "--values",
        values,
        "-n",
        count,
        "--out",
        OUTPUT / f"{name}_{count}.h5",
        "--resume",
    )
    return {key: np.array([point[key] for point in found["points"]]) for key in found["points"][0]} | {
        "seconds": found["seconds"]
    }


def new_figure(title, panels=1):
    figure = Figure(figsize=(1.4 + 5 * panels, 4.2), dpi=110, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, panels)


def save(figure, name):
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name)


def helium():
    curves = {
        count: scan("he2", "He 0 0 0; He 0 0 {R}", "aug-cc-pvdz", "2.61:4.17:0.04", count) for count in (4, 12, 24)
    }
    best, lengths = curves[24], curves[24]["value"]
    molecules = (
        gto.M(atom=f"He 0 0 0; He 0 0 {length}", basis="aug-cc-pvdz", symmetry="D2h", verbose=0) for length in lengths
    )
    exact = np.array([fci.FCI(scf.RHF(molecule).run()).set(conv_tol=1e-11).kernel()[0] for molecule in molecules])
    figure, (well, error) = new_figure("He₂, aug-cc-pVDZ: nuclear union CI", 2)
    for count, curve in curves.items():
        union = curve["union_energy"]
        well.plot(lengths, 1e6 * (union - union[-1]), ".-", label=f"{count} determinants a geometry")
        error.semilogy(lengths, 1e6 * (union - exact), ".-")
    well.plot(lengths, 1e6 * (exact - exact[-1]), "k--", linewidth=1, label="FCI")
    well.set(xlabel="Distance (Å)", ylabel="Energy relative to 4.17 Å (µHa)")
    error.set(xlabel="Distance (Å)", ylabel="Error against FCI (µHa)")
    save(figure, "helium.png")
    errors, at, small = best["union_energy"] - exact, lengths.tolist().index(3.01), curves[4]["union_energy"]
    share = 1 - errors[at] / (best["reference_energy"][at] - exact[at])
    compare("He₂ scan, 24 a geometry: correlation energy at 3.01 Å", f"{share:.4%}", "99.9899%")
    compare("He₂ scan, 24 a geometry: range of the error", f"{1e6 * np.ptp(errors):.2f} µHa")
    for name, energies, paper in (("scan, 4 a geometry", small, "Present"), ("by FCI", exact, "")):
        depth = 1e6 * (energies[-1] - energies.min())
        compare(f"He₂ {name}: the well", f"{depth:.1f} µHa at {lengths[energies.argmin()]} Å", paper)


def fluoride_curves():
    curves = {count: scan("hf", fluoride("{R}"), "cc-pvdz", "0.73:2.53:0.04", count) for count in (2, 8, 32)}
    best, lengths = curves[32], curves[32]["value"]
    figure, axes = new_figure("Hydrogen fluoride, cc-pVDZ: nuclear union CI")
    axes.plot(lengths, best["reference_energy"], "k:", label="RHF")
    for count, curve in curves.items():
        axes.plot(lengths, curve["union_energy"], label=f"{count} determinants a geometry")
    axes.plot(list(FCI), list(FCI.values()), "kx", label="FCI")
    axes.set(xlabel="Bond length (Å)", ylabel="Energy (Ha)")
    save(figure, "fluoride_curves.png")
    for length, paper in ((0.93, "2.96 mHa"), (1.73, "")):
        error = best["union_energy"][lengths.tolist().index(length)] - FCI[length]
        compare(f"HF scan, 32 a geometry: error at {length} Å", f"{1e3 * error:.2f} mHa", paper)
    compare("HF scan, 32 a geometry: time", f"{best['seconds']:.0f} s")
    for name, energies, paper in (
        ("scan, 2 a geometry", curves[2]["union_energy"], "Dissociates properly"),
        ("scan, 32 a geometry", best["union_energy"], ""),
        ("by RHF", best["reference_energy"], ""),
    ):
        rise = 1e3 * (energies[-1] - energies.min())
        compare(f"HF {name}: rise from the minimum to 2.53 Å", f"{rise:.0f} mHa", paper)


def compactness():
    figure, axes = new_figure("Hydrogen fluoride, cc-pVDZ: error against size")
    counts, is_lower = (2, 4, 8, 16, 24, 32, 50), []
    for colour, length in enumerate(FCI):
        errors = [1e3 * (RHF[length] - FCI[length]), *(run_fluoride(length, count)["error"] for count in counts)]
        axes.loglog([1, *counts], errors, f"C{colour}o-", label=f"nomagic, {length} Å")
        truncated = [(size, 1e3 * (energies[length] - FCI[length])) for size, energies in TRUNCATED_CI.values()]
        axes.loglog(*zip(*truncated, strict=True), f"C{colour}s--", fillstyle="none", label=f"truncated CI, {length} Å")
        records.add(f"compactness: {length} Å", counts=counts, errors=errors[1:])
        is_lower.append(errors[1 + counts.index(24)] < 1e3 * (TRUNCATED_CI["CISDT"][1][length] - FCI[length]))
        if length == 0.93:
            compare("HF, 50 determinants: correlation energy at 0.93 Å", f"{1 - errors[-1] / errors[0]:.2%}", "98%")
    verdict = "Lower at both lengths" if all(is_lower) else "Not lower at both"
    compare("HF, 24 determinants against CISDT's 36,021 (7.15 and 17.53 mHa)", verdict, "Lower at both lengths")
    for name, point in zip(TRUNCATED_CI, truncated, strict=True):
        axes.annotate(name, point, xytext=(4, 7), textcoords="offset points")
    axes.set(xlabel="Determinants", ylabel="Error against FCI (mHa)", xlim=(0.7, 3e6))
    save(figure, "compactness.png")


def seeds():
    plain = [(length, f"-n {count}") for count in (50, 24) for length in FCI]
    for length, flags in [*plain, (0.93, "-n 8 --method evolve"), (0.93, "-n 24 --project")]:
        runs = [run_fluoride(length, *flags.split()[1:], "--seed", seed) for seed in SEEDS]
        worst, slowest, memory = (max(run[key] for run in runs) for key in ("error", "wall", "memory"))
        costs = {"seconds": runs[0]["wall"], "slowest_seconds": slowest, "memory": memory}
        records.add(f"seeds: {length} Å, `{flags}`", seeds=len(runs), error=runs[0]["error"], worst=worst, **costs)


def projection():
    """With `-n 64 --project`, beside CCSD(T)."""

    def report(name, found, best, coupled_cluster):
        errors = {"error": 1e3 * (found["energy"] - best), "ccsd_t": 1e3 * (coupled_cluster - best)}
        details = {key: found[key] for key in ("sector", "expanded_components", "s2")}
        records.add(f"projection: {name}", **errors, **details, seconds=found["wall"])

    for length in FCI:
        report(f"Hydrogen fluoride, {length} Å", run_fluoride(length, 64, "--project"), FCI[length], CCSD_T[length])
    found = nomagic("run", STRETCHED_N2, "--basis", "cc-pvdz", "--frozen-core", "-n", 64, "--project")
    report("N₂, 2.2225 Å, frozen core", found, DMRG[STRETCHED_N2], -109.131933)


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for name, command in (
            ("H₂", ("run", "H 0 0 0; H 0 0 0.74")),
            ("a spin model", ("model", "ising", "--sites", 4)),
        ):
            for step in ("First", "Second"):
                found = nomagic(*command, "-n", 2, NUMBA_CACHE_DIR=cache, XDG_CACHE_HOME=cache)
                records.add(f"start_up: {step} run of {name}", seconds=found["wall"])
    script = "from pyscf import gto, scf; scf.RHF(gto.M(atom='H 0 0 0; H 0 0 0.74', verbose=0)).run()"
    alone = min(timed([sys.executable, "-c", script])["wall"] for _ in range(3))
    records.add("start_up: PySCF's mean field of H₂ alone", seconds=alone)
    records.add("start_up: `nomagic --help`", seconds=timed([sys.executable, "-m", "nomagic", "--help"])["wall"])


if __name__ == "__main__":
    run_parts(helium, fluoride_curves, compactness, seeds, projection, start_up)
