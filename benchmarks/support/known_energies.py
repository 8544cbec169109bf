"""Small systems with their FCI energies: one set that fixed the estimate's uncertainty, and one that tests it."""

import json
import math
from typing import NamedTuple

import numpy as np
from common import ETHYLENE, OUTPUT, WATER
from pyscf import fci, gto, mcscf, scf
from pyscf.data import elements


class Case(NamedTuple):
    name: str
    atoms: str
    basis: str
    components: int
    flags: str = ""
    spin: int = 0
    charge: int = 0
    frozen: bool = False
    root: int = 0  # among the states that the flags allow


def diatomic(first, second, length):
    return f"{first} 0 0 0; {second} 0 0 {length}"


def bent(centre, across, down):
    return f"{centre} 0 0 0; H 0 {across} {down}; H 0 {-across} {down}"


def chain(count, spacing):
    return "; ".join(f"H 0 0 {spacing * k:.3f}" for k in range(count))


P, S, PS = "--project", "--project-spin", "--project --project-spin"
AMMONIA = "N 0 0 0.11; H 0 0.94 -0.27; H 0.814064 -0.47 -0.27; H -0.814064 -0.47 -0.27"
METHYL = "C 0 0 0; H 0 1.08 0; H 0.935307 -0.54 0; H -0.935307 -0.54 0"

CALIBRATION = [
    Case("LiH", diatomic("Li", "H", 1.6), "cc-pvdz", 12),
    Case("Be", "Be 0 0 0", "cc-pvdz", 8, P),
    Case("BH", diatomic("B", "H", 1.23), "6-31g", 16),
    Case("BH, stretched", diatomic("B", "H", 2.6), "cc-pvdz", 8, PS, frozen=True),
    Case("BeH₂", "Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", "6-31g", 16),
    Case("CH₂ triplet", bent("C", 0.99, 0.42), "6-31g", 8, P, spin=2, frozen=True),
    Case("CH₂ singlet", bent("C", 0.86, 0.70), "6-31g", 12, S, frozen=True),
    Case("OH", diatomic("O", "H", 0.97), "6-31g", 16, spin=1),
    Case("OH, stretched", diatomic("O", "H", 1.9), "6-31g", 8, PS, spin=1, frozen=True),
    Case("Water", WATER, "6-31g", 16, frozen=True),
    Case("Water", WATER, "6-31g", 8, P, frozen=True),
    Case("Water, two singlets", WATER, "6-31g", 16, S + " --roots 2", frozen=True, root=1),
    Case("Water, bonds doubled", bent("O", 1.514, 1.174), "6-31g", 16, P, frozen=True),
    Case("Water, bonds doubled", bent("O", 1.514, 1.174), "6-31g", 16, S, frozen=True),
    Case("Water, bonds doubled", bent("O", 1.514, 1.174), "6-31g", 24, frozen=True),
    Case("Ne", "Ne 0 0 0", "cc-pvdz", 8, P, frozen=True),
    Case("N₂", diatomic("N", "N", 1.1), "sto-3g", 16),
    Case("N₂ at 1.6 Å", diatomic("N", "N", 1.6), "sto-3g", 16),
    Case("N₂ at 2.0 Å", diatomic("N", "N", 2.0), "sto-3g", 8, S),
    Case("C₂", diatomic("C", "C", 1.24), "sto-3g", 8, PS),
    Case("B₂ triplet", diatomic("B", "B", 1.59), "6-31g", 12, P, spin=2, frozen=True),
    Case("H₈ chain", chain(8, 1.2), "sto-3g", 24),
    Case("H₈ chain, stretched", chain(8, 2.0), "sto-3g", 8, S),
    Case("H₁₀ chain", chain(10, 0.95), "sto-6g", 16, P),
    Case("H₁₀ chain, stretched", chain(10, 1.905), "sto-6g", 16, S),
    Case("H₆ chain", chain(6, 1.4), "6-31g", 16, P),
    Case("NH₃", AMMONIA, "sto-3g", 12),
    Case("CO", diatomic("C", "O", 1.13), "sto-3g", 16),
    Case("Li₂", diatomic("Li", "Li", 2.67), "6-31g", 8),
    Case("NH triplet", diatomic("N", "H", 1.04), "cc-pvdz", 12, P, spin=2, frozen=True),
    Case("HF at 2.2 Å", diatomic("H", "F", 2.2), "6-31g", 16),
    Case("He₂", diatomic("He", "He", 3), "aug-cc-pvdz", 12),
    Case("O₂ triplet", diatomic("O", "O", 1.21), "sto-3g", 8, spin=2),
    Case("F⁻", "F 0 0 0", "cc-pvdz", 16, charge=-1, frozen=True),
    Case("CN", diatomic("C", "N", 1.17), "sto-3g", 12, S, spin=1),
    Case("N₂ at 2.2 Å", diatomic("N", "N", 2.2), "sto-3g", 16),
    Case("H₈ chain, broken", chain(8, 2.2), "sto-3g", 16),
    Case("H₆ chain, broken", chain(6, 2.5), "6-31g", 8, P),
    Case("CO at 2.0 Å", diatomic("C", "O", 2.0), "sto-3g", 12, S),
    Case("BeH, three roots", diatomic("Be", "H", 1.34), "6-31g", 18, "--roots 3", spin=1, root=2),
]

TEST = [
    Case("NH₂", bent("N", 0.80, 0.63), "6-31g", 16, P, spin=1, frozen=True),
    Case("CH", diatomic("C", "H", 1.12), "cc-pvdz", 12, PS, spin=1, frozen=True),
    Case("CH₃", METHYL, "6-31g", 24, spin=1, frozen=True),
    Case("NO", diatomic("N", "O", 1.15), "sto-3g", 12, spin=1),
    Case("BO", diatomic("B", "O", 1.2), "sto-3g", 8, PS, spin=1),
    Case("Water cation", WATER, "6-31g", 12, P, spin=1, charge=1, frozen=True),
    Case("B atom", "B 0 0 0", "cc-pvtz", 6, P, spin=1, frozen=True),
    Case("HCl", diatomic("H", "Cl", 1.27), "6-31g", 12, frozen=True),
    Case("H₂S", bent("S", 0.96, 0.93), "6-31g", 8, P, frozen=True),
    Case("BH₃", METHYL.replace("C", "B"), "6-31g", 16, P, frozen=True),
    Case("OH⁻", diatomic("O", "H", 0.96), "6-31+g", 16, P, charge=-1, frozen=True),
    Case("LiH at 3.2 Å", diatomic("Li", "H", 3.2), "cc-pvdz", 8),
    Case("Be₂", diatomic("Be", "Be", 2.45), "6-31g", 12, P),
    Case("HF at 1.4 Å", diatomic("H", "F", 1.4), "6-31g", 8, P),
    Case("Water, bonds × 1.5", bent("O", 1.136, 0.881), "6-31g", 16, P, frozen=True),
    Case("Water, bonds × 2.5", bent("O", 1.893, 1.468), "6-31g", 12, PS, frozen=True),
    Case("BeH₂ at 2.5 Å", "Be 0 0 0; H 0 0 2.5; H 0 0 -2.5", "6-31g", 12, S),
    Case("CO at 1.7 Å", diatomic("C", "O", 1.7), "sto-3g", 12, PS),
    Case("H₄ square", "H 0 0 0; H 0 0 1.3; H 0 1.3 0; H 0 1.3 1.3", "cc-pvdz", 8, S),
    Case("H₉ chain", chain(9, 1.5), "sto-3g", 16, S, spin=1),
    Case("H₁₂ chain", chain(12, 1.1), "sto-3g", 32, P),
    Case("Water triplet", WATER, "6-31g", 12, PS, spin=2, frozen=True),
    Case("NH singlet", diatomic("N", "H", 1.04), "6-31g", 8, S),
    Case("BH, second singlet", diatomic("B", "H", 1.23), "cc-pvdz", 16, S + " --roots 2", frozen=True, root=1),
    Case("HF, second root", diatomic("H", "F", 0.92), "6-31g", 24, "--roots 2", frozen=True, root=1),
    Case("Ethylene", ETHYLENE, "sto-3g", 16, P, frozen=True),
]


def arguments(case):
    """For `nomagic run`."""
    molecule = "--basis", case.basis, "--spin", case.spin, "--charge", case.charge
    return case.atoms, *molecule, *["--frozen-core"] * case.frozen, "-n", case.components, *case.flags.split()


def exact_energy(case):
    """From PySCF, and kept in the output folder."""
    path, exact_spin = OUTPUT / "fci.json", S in case.flags
    known = json.loads(path.read_text()) if path.exists() else {}
    key = repr((case.atoms, case.basis, case.spin, case.charge, case.frozen, case.root, exact_spin))
    if key not in known:
        molecule = gto.M(atom=case.atoms, basis=case.basis, spin=case.spin, charge=case.charge, verbose=0)
        core = elements.chemcore(molecule) * case.frozen
        cas = mcscf.CASCI(scf.RHF(molecule).run(), molecule.nao - core, molecule.nelectron - 2 * core)
        if exact_spin:
            cas.fix_spin_(0.1, case.spin / 2 * (case.spin / 2 + 1))
        # From the mean field alone, a search misses any state of another symmetry.
        shape = [fci.cistring.num_strings(cas.ncas, count) for count in cas.nelecas]
        count = case.root + (4 if math.prod(shape) * cas.ncas**4 < 2e9 else 1)
        one_body, _ = cas.get_h1eff()
        diagonal = cas.fcisolver.make_hdiag(one_body, cas.get_h2eff(), cas.ncas, cas.nelecas).ravel()
        weights = np.exp(-6 * (diagonal - diagonal.min()))
        starts = [weights * noise for noise in np.random.default_rng(0).standard_normal((count, len(diagonal)))]
        cas.fcisolver.nroots, cas.fcisolver.max_cycle, cas.fcisolver.conv_tol = count, 300, 1e-8
        energies = cas.kernel(ci0=[start / np.linalg.norm(start) for start in starts])[0]
        known[key] = float(np.atleast_1d(energies)[case.root])
        OUTPUT.mkdir(exist_ok=True)
        path.write_text(json.dumps(known))
    return known[key]
