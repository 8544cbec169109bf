"""The three result figures of McClean and Aspuru-Guzik, from real runs, and their numbers beside ours.

Scans are kept in benchmarks/output and resumed. Delete that folder to measure afresh.
"""

import numpy as np
from common import FCI, FIGURES, OUTPUT, RHF, TRUNCATED_CI, fluoride, header, nomagic, row, run_fluoride, run_parts
from matplotlib.figure import Figure
from pyscf import fci, gto, scf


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
    header("He₂", "Paper", "nomagic")
    row(
        "24 a geometry: correlation energy at 3.01 Å",
        "99.9899%",
        f"{1 - errors[at] / (best['reference_energy'][at] - exact[at]):.4%}",
    )
    row("Range of the error along the curve (µHa)", "", f"{1e6 * np.ptp(errors):.2f}")
    row("Time (s)", "", f"{best['seconds']:.0f}")
    row("4 a geometry: well", "present", f"{1e6 * (small[-1] - small.min()):.1f} µHa at {lengths[small.argmin()]} Å")
    row("FCI: well", "", f"{1e6 * (exact[-1] - exact.min()):.1f} µHa at {lengths[exact.argmin()]} Å")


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
    header("Hydrogen fluoride curve", "Paper", "nomagic")
    for length, paper in ((0.93, "2.96"), (1.73, "")):
        error = best["union_energy"][lengths.tolist().index(length)] - FCI[length]
        row(f"32 a geometry: error at {length} Å (mHa)", paper, f"{1e3 * error:.2f}")
    row("Time (s)", "", f"{best['seconds']:.0f}")
    for label, energies in (
        ("RHF", best["reference_energy"]),
        *((f"{n} a geometry", curves[n]["union_energy"]) for n in (2, 32)),
    ):
        row(f"{label}: energy at 2.53 Å above the minimum (mHa)", "", f"{1e3 * (energies[-1] - energies.min()):.0f}")


def compactness():
    figure, axes = new_figure("Hydrogen fluoride, cc-pVDZ: error against size")
    header("Error at a count (mHa)", *(counts := (2, 4, 8, 16, 24, 32, 50)), "Correlation energy at 50")
    for colour, length in enumerate(FCI):
        errors = [1e3 * (RHF[length] - FCI[length]), *(run_fluoride(length, count)["error"] for count in counts)]
        axes.loglog([1, *counts], errors, f"C{colour}o-", label=f"nomagic, {length} Å")
        truncated = [(size, 1e3 * (energies[length] - FCI[length])) for size, energies in TRUNCATED_CI.values()]
        axes.loglog(*zip(*truncated, strict=True), f"C{colour}s--", fillstyle="none", label=f"truncated CI, {length} Å")
        row(f"{length} Å", *(f"{error:.2f}" for error in errors[1:]), f"{1 - errors[-1] / errors[0]:.2%}")
    for name, point in zip(TRUNCATED_CI, truncated, strict=True):
        axes.annotate(name, point, xytext=(4, 7), textcoords="offset points")
    axes.set(xlabel="Determinants", ylabel="Error against FCI (mHa)", xlim=(0.7, 3e6))
    save(figure, "compactness.png")


if __name__ == "__main__":
    run_parts(helium, fluoride_curves, compactness)
