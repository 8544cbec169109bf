"""Oscillator strengths and gaps of singlets against PySCF's FCI, with a frozen core. Each case is kept in results/."""

import numpy as np
from common import RESULTS, WATER, Records, fluoride, header, row
from pyscf import fci, gto, mcscf, scf

import nomagic
from nomagic.wording import ELECTRONVOLTS

CASES = {
    "Water, 6-31G": (WATER, "6-31g", 4),
    "HF, 6-31G": (fluoride(0.92), "6-31g", 4),
    "BH, cc-pVDZ": ("B 0 0 0; H 0 0 1.23", "cc-pvdz", 6),
    "Singlet CH₂, 6-31G": ("C 0 0 0; H 0 0.86 0.70; H 0 -0.86 0.70", "6-31g", 5),
}


def exact_levels(atoms, basis, count):
    """The gap and the strength of the lowest singlets, from a few in each irrep."""
    field = scf.RHF(molecule := gto.M(atom=atoms, basis=basis, symmetry="C2v", verbose=0)).run()
    space, found = mcscf.CASCI(field, molecule.nao - 1, molecule.nelectron - 2), []
    for irrep in ("A1", "A2", "B1", "B2"):
        space.fcisolver = fci.addons.fix_spin_(fci.direct_spin0_symm.FCI(molecule), 0.1, 0)
        space.fcisolver.set(wfnsym=irrep, nroots=4 if irrep == "A1" else 2, conv_tol=1e-8, max_cycle=200)
        space.ci = None
        energies, _, vectors, *_ = space.kernel()
        found += zip(energies, vectors, strict=True)
    found.sort(key=lambda pair: pair[0])
    (lowest, ground), active = found[0], field.mo_coeff[:, 1:]
    positions = active.T @ molecule.intor("int1e_r") @ active
    for energy, vector in found[1:count]:
        moment = np.tensordot(positions, fci.direct_spin1.trans_rdm1(vector, ground, space.ncas, space.nelecas))
        yield (energy - lowest) * ELECTRONVOLTS, 2 / 3 * (energy - lowest) * moment @ moment


def measured(atoms, basis, count):
    states = nomagic.spectrum(atoms, count, 1, basis=basis, frozen_core=True).states[1:]
    ours = [(own.label, own.excitation_ev, own.excitation_error_ev, own.oscillator_strength) for own in states]
    return {"ours": ours, "exact": list(exact_levels(atoms, basis, count))}


if __name__ == "__main__":
    table = Records(RESULTS / "strengths.jsonl")
    header("Molecule", "State", "Error of the gap (meV)", "f", "FCI's")
    for name, case in CASES.items():
        record = table.once(name, lambda case=case: measured(*case))
        for (label, gap, error, strength), (true_gap, true) in zip(record["ours"], record["exact"], strict=True):
            row(name, label, f"{1e3 * (gap - true_gap):+.1f} ± {1e3 * error:.1f}", f"{strength:.4f}", f"{true:.4f}")
