"""Projection, zero-variance extrapolation and excited states, against exact energies."""

import numpy as np
from common import CCSD_T, DMRG, FCI, STRETCHED_N2, WATER, fluoride, header, nomagic, row, run_fluoride, run_parts
from pyscf import fci, gto, mcscf, scf

# (name, atoms, basis, spin, frozen orbitals, components)
EXTRAPOLATED = [
    ("LiH", "Li 0 0 0; H 0 0 1.6", "cc-pvdz", 0, 0, 12),
    ("Be", "Be 0 0 0", "cc-pvdz", 0, 0, 12),
    ("BH", "B 0 0 0; H 0 0 1.23", "6-31g", 0, 0, 16),
    ("BeH₂", "Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", "6-31g", 0, 0, 24),
    ("CH₂ triplet", "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", "6-31g", 2, 1, 24),
    ("OH", "O 0 0 0; H 0 0 0.97", "6-31g", 1, 0, 24),
    ("Water", WATER, "6-31g", 0, 1, 32),
    ("Water, bonds doubled", "O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174", "6-31g", 0, 1, 32),
    ("Ne", "Ne 0 0 0", "cc-pvdz", 0, 1, 32),
    ("N₂ at 1.6 Å", "N 0 0 0; N 0 0 1.6", "sto-3g", 0, 0, 24),
    ("C₂", "C 0 0 0; C 0 0 1.24", "sto-3g", 0, 0, 32),
    ("H₈ chain", "; ".join(f"H 0 0 {1.2 * k}" for k in range(8)), "sto-3g", 0, 0, 48),
    # These played no part in calibrating the estimate.
    ("NH₃ *", "N 0 0 0.11; H 0 0.94 -0.27; H 0.81 -0.47 -0.27; H -0.81 -0.47 -0.27", "sto-3g", 0, 0, 20),
    ("CO *", "C 0 0 0; O 0 0 1.13", "sto-3g", 0, 0, 28),
    ("Li₂ *", "Li 0 0 0; Li 0 0 2.67", "6-31g", 0, 0, 10),
    ("NH triplet *", "N 0 0 0; H 0 0 1.04", "6-31g", 2, 0, 16),
    ("HF, 2.2 Å *", fluoride(2.2), "6-31g", 0, 0, 20),
    ("He₂ *", "He 0 0 0; He 0 0 3", "aug-cc-pvdz", 0, 0, 20),
    ("H₆ chain *", "; ".join(f"H 0 0 {1.4 * k}" for k in range(6)), "6-31g", 0, 0, 32),
    ("O₂ triplet *", "O 0 0 0; O 0 0 1.21", "sto-3g", 2, 0, 12),
]


def exact_energy(atoms, basis, spin, frozen):
    molecule = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    cas = mcscf.CASCI(scf.RHF(molecule).run(), molecule.nao - frozen, molecule.nelectron - 2 * frozen)
    cas.fcisolver.nroots = 4 if basis == "sto-3g" else 1  # for C2, a search for one root misses the lowest
    return np.min(cas.kernel()[0])


def projection():
    header("`-n 64 --project`", "Error (mHa)", "CCSD(T)", "Sector", "With images", "<S²>", "Time (s)")

    def report(name, found, best, coupled_cluster):
        details = found["sector"], found["expanded_components"], f"{found['s2']:.3f}", f"{found['wall']:.0f}"
        row(name, f"{1e3 * (found['energy'] - best):.2f}", f"{1e3 * (coupled_cluster - best):.2f}", *details)

    for length in FCI:
        report(f"Hydrogen fluoride, {length} Å", run_fluoride(length, 64, "--project"), FCI[length], CCSD_T[length])
    found = nomagic("run", STRETCHED_N2, "--basis", "cc-pvdz", "--frozen-core", "-n", 64, "--project")
    report("N₂, 2.2225 Å, frozen core", found, DMRG[STRETCHED_N2], -109.131933)


def extrapolation():
    header(
        "System",
        "Basis",
        "Count",
        "Variational error (mHa)",
        "Error of the estimate",
        "Stated uncertainty",
        "Ratio",
        "Time (s)",
    )
    for name, atoms, basis, spin, frozen, count in [
        *((f"HF, {r} Å", r, "cc-pvdz", 0, 0, 64) for r in FCI),
        *EXTRAPOLATED,
    ]:
        exact = FCI.get(atoms) or exact_energy(atoms, basis, spin, frozen)
        flags = ["--basis", basis, "--spin", spin, "-n", count, *["--frozen-core"] * bool(frozen), "--extrapolate"]
        found = nomagic("run", fluoride(atoms) if atoms in FCI else atoms, *flags)
        cells = ["no estimate", "", ""]
        if found["extrapolated_energy"] is not None:
            miss, stated = found["extrapolated_energy"] - exact, found["extrapolation_error"]
            cells = [f"{1e3 * miss:+.3f}", f"{1e3 * stated:.3f}", f"{abs(miss) / stated:.1f}"]
        row(
            name + ", frozen core" * frozen,
            basis,
            count,
            f"{1e3 * (found['energy'] - exact):.3f}",
            *cells,
            f"{found['wall']:.1f}",
        )
    print(f"\nHF at 0.93 Å without --extrapolate: {run_fluoride(0.93, 64)['wall']:.1f} s")


def roots():
    atoms = "Li 0 0 0; H 0 0 1.6"
    exact = fci.FCI(scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run(), singlet=False).kernel(nroots=3)[0]
    found = nomagic("run", atoms, "--basis", "6-31g", "-n", 48, "--roots", 3)
    header("LiH root, 6-31G, `-n 48`", "Error (mHa)", "<S²>")
    for root, level in enumerate(exact):
        row(root, f"{1e3 * (found['energies'][root] - level):.4f}", f"{found['s2_roots'][root]:.3f}")


if __name__ == "__main__":
    run_parts(projection, extrapolation, roots)
