"""Projection and excited states, against exact energies."""

from common import CCSD_T, DMRG, FCI, STRETCHED_N2, header, nomagic, row, run_fluoride, run_parts
from pyscf import fci, gto, scf


def projection():
    header("`-n 64 --project`", "Error (mHa)", "CCSD(T)", "Sector", "With images", "<S²>", "Time (s)")

    def report(name, found, best, coupled_cluster):
        details = found["sector"], found["expanded_components"], f"{found['s2']:.3f}", f"{found['wall']:.0f}"
        row(name, f"{1e3 * (found['energy'] - best):.2f}", f"{1e3 * (coupled_cluster - best):.2f}", *details)

    for length in FCI:
        report(f"Hydrogen fluoride, {length} Å", run_fluoride(length, 64, "--project"), FCI[length], CCSD_T[length])
    found = nomagic("run", STRETCHED_N2, "--basis", "cc-pvdz", "--frozen-core", "-n", 64, "--project")
    report("N₂, 2.2225 Å, frozen core", found, DMRG[STRETCHED_N2], -109.131933)


def roots():
    atoms = "Li 0 0 0; H 0 0 1.6"
    exact = fci.FCI(scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run(), singlet=False).kernel(nroots=3)[0]
    found = nomagic("run", atoms, "--basis", "6-31g", "-n", 48, "--roots", 3)
    header("LiH root, 6-31G, `-n 48`", "Error (mHa)", "<S²>")
    for root, level in enumerate(exact):
        row(root, f"{1e3 * (found['energies'][root] - level):.4f}", f"{found['s2_roots'][root]:.3f}")


if __name__ == "__main__":
    run_parts(projection, roots)
