"""Spectra with default settings against extrapolated FCI, beside PySCF's EOM-CCSD; oscillator strengths; `--roots`.

The part `quest` is in aug-cc-pVDZ with a frozen core. MOLECULES may name some of its cases, with commas between.
The geometries (ångström) and the excitation energies (eV) are from the QUEST database, by Loos, Jacquemin and
co-workers (github.com/pfloos/QUESTDB, CC BY-SA 4.0). A star marks a double excitation. A molecule that is in
results/quest.jsonl is not run again, and one that ran out of time goes on from its file in output/.
"""

import os
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from common import OUTPUT, RESULTS, WATER, Records, fluoride, nomagic, run_parts
from pyscf import cc, fci, gto, mcscf, scf
from pyscf.data import elements

from nomagic import spectrum
from nomagic.report.text.spectrum import number_terms
from nomagic.wording import ELECTRONVOLTS

MOST_SECONDS = os.environ.get("MOST_SECONDS", 3600)


class Case(NamedTuple):
    atoms: str
    #: How many singlets, and how many triplets, take in the `states`.
    counts: str
    states: dict[str, float]
    #: Whether it played a part in fixing the uncertainty.
    calibrates: bool = False


CASES = {
    "water": Case(
        "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474",
        "4,3",
        {"¹B₁": 7.533, "¹A₂": 9.318, "2 ¹A₁": 9.941, "³B₁": 7.143, "³A₂": 9.144, "³A₁": 9.486},
        calibrates=True,
    ),
    "carbon dimer": Case(
        "C 0 0 0.62402101; C 0 0 -0.62402101",
        "6,4",
        {"¹Πu": 1.318, "¹Δg*": 2.213, "2 ¹Σg⁺*": 2.503, "³Πu": 0.272, "³Σu⁺": 1.219, "³Σg⁻*": 1.315},
        calibrates=True,
    ),
    "nitroxyl": Case(
        "O 0.11165473 0 1.14017778; N -0.23694886 0 -0.01899355; H 0.62529393 0 -0.62118442",
        "4,1",
        {"¹A″": 1.770, "2 ¹A′*": 4.397, "3 ¹A′": 6.15, "³A″": 0.87},
        calibrates=True,
    ),
    "dinitrogen": Case(
        "N 0 0 0.55038976; N 0 0 -0.55038976",
        "6,6",
        {"¹Πg": 9.411, "¹Σu⁻": 10.054, "¹Δu": 10.429, "³Σu⁺": 7.696, "³Πg": 8.05, "³Δu": 8.962, "³Σu⁻": 9.75},
    ),
    "carbon monoxide": Case(
        "C 0 0 -0.66116462; O 0 0 0.47237880",
        "6,6",
        {"¹Π": 8.565, "¹Σ⁻": 10.056, "¹Δ": 10.168, "³Π": 6.283, "³Σ⁺": 8.446, "³Δ": 9.33, "³Σ⁻": 9.83},
    ),
    "ammonia": Case(
        "N 0.06775908 0 0; H -0.31382278 0.46874540 -0.81189085; H -0.31382278 -0.93749080 0; "
        "H -0.31382278 0.46874540 0.81189085",
        "5,1",
        {"2 ¹A₁": 6.483, "¹E": 8.082, "3 ¹A₁": 9.681, "³A₁": 6.193},
    ),
    "hydrogen sulfide": Case(
        "S 0 0 -0.26652045; H 0 0.96219251 0.66259463; H 0 -0.96219251 0.66259463",
        "3,2",
        {"¹B₁": 6.10, "¹A₂": 6.29, "³B₁": 5.75, "³A₂": 5.90},
    ),
    "hydrogen chloride": Case("Cl 0 0 -0.01317536; H 0 0 1.26199793", "3", {"¹Π": 7.82}),
    "BH": Case("B 0 0 0; H 0 0 1.22287350", "3", {"¹Π": 2.947}),
    "beryllium": Case("Be 0 0 0", "13", {"¹D*": 7.225}),
    "acetylene": Case(
        "C 0 0 0.60351764; C 0 0 -0.60351764; H 0 0 1.66166363; H 0 0 -1.66166363",
        "4,4",
        {"¹Σu⁻": 7.205, "¹Δu": 7.517, "³Σu⁺": 5.502, "³Δu": 6.456, "³Σu⁻": 7.137},
    ),
    "formaldehyde": Case(
        "C 0 0 -0.60298484; O 0 0 0.60539374; H 0 0.93467276 -1.18217429; H 0 -0.93467276 -1.18217429",
        "3,2",
        {"¹A₂": 3.999, "¹B₂": 7.107, "³A₂": 3.584, "³A₁": 6.096},
    ),
}


def equation_of_motion(case):
    """The lowest excitation energies of each multiplicity, and the processor time for them."""
    started, molecule = time.process_time(), gto.M(atom=case.atoms, basis="aug-cc-pvdz", verbose=0)
    frozen = 0 if molecule.elements == ["Be"] else elements.chemcore(molecule)
    solved, found = cc.CCSD(scf.RHF(molecule).run(), frozen=frozen).run(), {}
    methods = {"1": solved.eomee_ccsd_singlet, "3": solved.eomee_ccsd_triplet}
    for (multiplicity, method), count in zip(methods.items(), case.counts.split(","), strict=False):
        found[multiplicity] = sorted(ELECTRONVOLTS * np.atleast_1d(method(nroots=int(count) + 2)[0]))
    return {"eom": found, "eom_seconds": round(time.process_time() - started, 1)}


def measured(name):
    case, path = CASES[name], OUTPUT / f"{name}.h5"
    OUTPUT.mkdir(exist_ok=True)
    asked = "--states", case.counts, "--multiplicities", "1,3" if "," in case.counts else "1"
    flags = "--basis", "aug-cc-pvdz", "--frozen-core", "--max-time", MOST_SECONDS, "--max-memory", "4GB"
    found = nomagic("spectrum", case.atoms, *asked, *flags, "--no-exact", "--out", path, "--resume")
    keys = (
        "multiplicity",
        "excitation_ev",
        "excitation_error_ev",
        "oscillator_strength",
        "single_character",
        "components",
    )
    labelled = zip(number_terms(found["states"]), found["states"], strict=True)
    states = [{"name": label} | {key: state[key] for key in keys} for label, state in labelled]
    return {"states": states, "met": found["target_met"], "seconds": round(found["processor"], 1)} | equation_of_motion(
        case
    )


def compared(name, record):
    """For each state: its error, its uncertainty, and the error of EOM-CCSD, which has no doubles near their place."""
    case, doubles = CASES[name], {label.rstrip("*") for label in CASES[name].states if "*" in label}
    for label, exact in case.states.items():
        state = next((state for state in record["states"] if state["name"] == label.rstrip("*")), None)
        if state is None:
            raise SystemExit(f"{name}: the state {label} was missed")
        singles = [own for own in record["states"][1:] if own["name"] not in doubles]
        like = [own for own in singles if own["multiplicity"] == state["multiplicity"]]
        peer = None if "*" in label else record["eom"][str(state["multiplicity"])][like.index(state)] - exact
        yield state["excitation_ev"] - exact, state["excitation_error_ev"], peer


def quest():
    for name in os.environ["MOLECULES"].split(",") if "MOLECULES" in os.environ else CASES:
        Records(RESULTS / "quest.jsonl").once(name, partial(measured, name))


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


def singlets(atoms, basis, count):
    states = spectrum(atoms, count, 1, basis=basis, frozen_core=True, exact=False).states[1:]
    ours = [(own.label, own.excitation_ev, own.excitation_error_ev, own.oscillator_strength) for own in states]
    return {"ours": ours, "exact": list(exact_levels(atoms, basis, count))}


def strengths():
    """Oscillator strengths and gaps of singlets against PySCF's FCI, with a frozen core."""
    cases = {
        "Water, 6-31G": (WATER, "6-31g", 4),
        "HF, 6-31G": (fluoride(0.92), "6-31g", 4),
        "BH, cc-pVDZ": ("B 0 0 0; H 0 0 1.23", "cc-pvdz", 6),
        "Singlet CH₂, 6-31G": ("C 0 0 0; H 0 0.86 0.70; H 0 -0.86 0.70", "6-31g", 5),
    }
    for name, case in cases.items():
        Records(RESULTS / "strengths.jsonl").once(name, partial(singlets, *case))


def roots():
    atoms = "Li 0 0 0; H 0 0 1.6"
    exact = fci.FCI(scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run(), singlet=False).kernel(nroots=3)[0]
    found, records = nomagic("run", atoms, "--basis", "6-31g", "-n", 48, "--roots", 3), Records(RESULTS / "roots.jsonl")
    for root, level in enumerate(exact):
        records.add(f"roots: {root}", error=1e3 * (found["energies"][root] - level), s2=found["s2_roots"][root])


if __name__ == "__main__":
    run_parts(quest, strengths, roots)
