"""Active spaces from geometries: against PySCF's exact solver, against exact gaps, and against CASSCF with block2.

Results are kept in results/active.jsonl, and a case that is there is not run again. PEER_PYTHON is as for race.py.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import RESULTS, Records, benzene, nomagic, peer, run_parts, timed
from pyscf import fci, gto, mcscf, mrpt, scf
from pyscf.data import elements
from pyscf.mcscf import avas
from pyscf.tools import molden

WAVENUMBERS = 219474.6313632
OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
COPPER = "Cu 1.72 0 0; Cu -1.72 0 0; Cl 0 1.53 0; Cl 0 -1.53 0; " + "; ".join(
    f"Cl {x} {y} 0" for x in (3.27, -3.27) for y in (1.64, -1.64)
)
IRON = Path(__file__).parents[1] / "examples" / "fe2ocl6.xyz"
METHODS = "nevpt2", "ac0", "pt2", "pdft"
TWO_THREADS = {"OMP_NUM_THREADS": "2"}
records = Records(RESULTS / "active.jsonl")
timed_records = Records(records.path, threads=2)


def export(folder, *arguments):
    """The Molden file of a run's orbitals."""
    nomagic(*arguments, "-o", f"{folder}/a.h5", "--force")
    command = ["export", f"{folder}/a.h5", "--format", "molden", "-o", f"{folder}/a.molden", "--force"]
    subprocess.run([sys.executable, "-m", "nomagic", *command], check=True, capture_output=True)
    return f"{folder}/a.molden"


def solver_for(molecule, multiplicity):
    solver = fci.direct_spin1.FCI(molecule).set(spin=multiplicity - 1, conv_tol=1e-11, max_cycle=300)
    return fci.addons.fix_spin_(solver, 0.2, (multiplicity**2 - 1) / 4)


def exact_solver(atoms, basis, charge, active, spins, is_ladder):
    """PySCF goes on from the same first orbitals as we do."""
    molecule_options = atoms, "--basis", basis, "--charge", charge, "--active", active
    command = ("ladder", "--max-multiplicity", spins[-1]) if is_ladder else ("run", "--multiplicity", spins[0])
    ours = nomagic(
        command[0],
        *molecule_options,
        *command[1:],
        *["--project-spin"] * (not is_ladder),
        "--no-exact",
        "--optimize-orbitals",
        "--outer",
        "nevpt2",
    )
    with tempfile.TemporaryDirectory() as folder:
        orbitals = molden.load(export(folder, command[0], *molecule_options, *command[1:], "-n", 1, "--no-search"))[2]
    field = scf.RHF(gto.M(atom=atoms, basis=basis, charge=charge, spin=spins[0] - 1, verbose=0))
    field.get_jk(dm=np.eye(field.mol.nao))
    size, electrons = ours["active_orbitals"], ours["active_electrons"]
    mc = mcscf.CASSCF(field, size, electrons).set(conv_tol=1e-10, max_cycle_macro=200)
    solvers = [solver_for(field.mol, spin) for spin in spins]
    mc = mc.state_average_mix_(solvers, [1 / len(spins)] * len(spins)) if is_ladder else mc.set(fcisolver=solvers[0])
    mc.kernel(orbitals)
    exact = []
    for spin, solver, vector in zip(spins, solvers, mc.ci if is_ladder else [mc.ci], strict=True):
        state = mcscf.CASCI(field, size, ((electrons + spin - 1) // 2, (electrons - spin + 1) // 2)).set(
            fcisolver=solver
        )
        state.kernel(mc.mo_coeff, vector)
        exact.append([state.e_tot, state.e_tot + mrpt.NEVPT(state).kernel()])
    states = ours.get("states", [ours])
    found = [[state["energy"], state["total_energy"]] for state in states]
    squares, couplings = (np.square(spins) - 1) / 4, {}
    if is_ladder:
        couplings["exact_couplings"] = (WAVENUMBERS * np.polyfit(squares, np.subtract(exact, exact[0]), 1)[0]).tolist()
        couplings["couplings"] = [ours["active_coupling_cm"], ours["coupling_cm"]]
    return {"space": f"{electrons}, {size}", "ours": found, "exact": exact} | couplings


def casscf():
    cases = {
        "N₂ at 1.6 Å": ("N 0 0 0; N 0 0 1.6", "cc-pvdz", 0, "10,8", [1], False),
        "O₂, triplet": ("O 0 0 0; O 0 0 1.21", "cc-pvdz", 0, "O 2p", [3], False),
        "Ozone": (OZONE, "cc-pvdz", 0, "12,9", [1], False),
        "Benzene, 6-31G": (benzene(), "6-31g", 0, "C 2pz", [1], False),
        "Cr₂ at 2.4 Å, def2-SVP": ("Cr 0 0 0; Cr 0 0 2.4", "def2-svp", 0, "Cr 3d 4s", [1], False),
        "Ethylene, 6-31G": (
            "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; H 0 -0.923 -1.238",
            "6-31g",
            0,
            "C 2s 2p, H 1s",
            [1],
            False,
        ),
        "H–He–H, 6-31G**, 2 spins": ("H 0 0 0; He 0 0 1.625; H 0 0 3.25", "6-31g**", 0, "H 1s", [1, 3], True),
        "N₂ at 2.6 Å, 4 spins": ("N 0 0 0; N 0 0 2.6", "cc-pvdz", 0, "N 2p", [1, 3, 5, 7], True),
        "[Cu₂Cl₆]²⁻, 6-31G, 2 spins": (COPPER, "6-31g", -2, "2,2", [1, 3], True),
    }
    for name, case in cases.items():
        records.once(f"exact solver: {name}", partial(exact_solver, *case))


def auto():
    """The textbook's space is the one that PySCF's AVAS gives for its shells, cut to the textbook's counts."""

    def contained(atoms, basis, charge, spin, labels, filled, empty):
        with tempfile.TemporaryDirectory() as folder:
            arguments = "run", atoms, "--basis", basis, "--charge", charge, "--active", "auto", "-n", 1, "--no-search"
            orbitals = molden.load(export(folder, *arguments))[2]
            found = nomagic(*arguments, "-o", f"{folder}/a.h5", "--resume")
        molecule = gto.M(atom=atoms, basis=basis, charge=charge, spin=spin, verbose=0)
        field = scf.RHF(molecule).run(level_shift=0.3 * bool(spin), conv_tol=1e-4).newton().run()
        field.mo_coeff, field.mo_occ = (
            own[..., np.argsort(-field.mo_occ, kind="stable")] for own in (field.mo_coeff, field.mo_occ)
        )
        chosen = avas.AVAS(field, labels, threshold=0.05, openshell_option=3, canonicalize=False)
        _, electrons, theirs = chosen.kernel()
        gap = molecule.nelec[1]
        weights = np.argsort(-chosen.vir_weights[: chosen.ncas - spin - (electrons - spin) // 2])[:empty]
        textbook = np.hstack([theirs[:, gap - filled : gap + spin], theirs[:, gap + spin + weights]])
        core = (molecule.nelectron - found["active_electrons"]) // 2
        overlaps = orbitals[:, core : core + found["active_orbitals"]].T @ field.get_ovlp() @ textbook
        space = f"{found['active_electrons']}, {found['active_orbitals']}"
        return {
            "space": space,
            "least_share": float(np.linalg.svdvals(overlaps).min() ** 2),
        }

    cases = {
        "N₂ at 2.0 Å": ("N 0 0 0; N 0 0 2.0", "cc-pvdz", 0, 0, "N 2p", 3, 3),
        "Ozone": (OZONE, "cc-pvdz", 0, 0, "O 2p", 6, 3),
        "Benzene": (benzene(), "cc-pvdz", 0, 0, "C 2pz", 3, 3),
        "[Cu₂Cl₆]²⁻": (COPPER, "6-31g", -2, 2, "Cu 3d", 8, 0),
        "Cr₂ at 1.68 Å": ("Cr 0 0 0; Cr 0 0 1.68", "def2-svp", 0, 12, ["Cr 3d", "Cr 4s"], 0, 0),
    }
    for name, case in cases.items():
        records.once(f"auto: {name}", partial(contained, *case))


def outer():
    """The lowest triplet above the lowest singlet, with a frozen core, in orbitals that are best for their mean."""

    def gaps(atoms, basis, charge, active):
        found = {}
        with tempfile.TemporaryDirectory() as folder:
            for method in METHODS:
                options = "--basis", basis, "--charge", charge, "--active", active, "--frozen-core", "--outer", method
                files = "-o", f"{folder}/a.h5", "--resume"
                ladder = nomagic("ladder", atoms, *options, "--optimize-orbitals", "--max-multiplicity", 3, *files)
                found |= {"casscf": 2 * ladder["active_coupling_cm"], method: 2 * ladder["coupling_cm"]}
        field, levels = scf.RHF(gto.M(atom=atoms, basis=basis, charge=charge, verbose=0)).run(), []
        for spin in (1, 3):
            count = field.mol.nelectron - 2 * (core := elements.chemcore(field.mol))
            mc = mcscf.CASCI(field, field.mol.nao - core, ((count + spin - 1) // 2, (count - spin + 1) // 2))
            mc.fcisolver = solver_for(field.mol, spin).set(nroots=3, conv_tol=1e-8)
            energies = list(mc.kernel()[0])
            if spin == 1:  # PySCF's own starts can all lack the symmetry of the closed shell
                closed = np.zeros(np.shape(mc.ci[0]))
                closed.flat[0] = mc.fcisolver.nroots = 1
                energies.append(mc.kernel(ci0=closed)[0])
            levels.append(min(energies))
        return found | {"exact": WAVENUMBERS * (levels[1] - levels[0])}

    cases = {
        "H–He–H, 6-31G**": ("H 0 0 0; He 0 0 1.625; H 0 0 3.25", "6-31g**", 0, "H 1s"),
        "[H–F–H]⁻, 6-31G": ("H 0 0 0; F 0 0 2.0; H 0 0 4.0", "6-31g", -1, "2,2"),
        "H₄ chain, cc-pVDZ": ("H 0 0 0; H 0 0 2; H 0 0 4; H 0 0 6", "cc-pvdz", 0, "H 1s"),
        "Li₂ at 5 Å, 6-31G": ("Li 0 0 0; Li 0 0 5", "6-31g", 0, "Li 2s"),
        "HF at 2.2 Å, 6-31G": ("H 0 0 0; F 0 0 2.2", "6-31g", 0, "H 1s, F 2p"),
        "Water at twice its lengths, 6-31G": ("O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174", "6-31g", 0, "O 2p, H 1s"),
        "CH₂, 6-31G": ("C 0 0 0; H 0 0.99 0.43; H 0 -0.99 0.43", "6-31g", 0, "C 2s 2p, H 1s"),
        "NH, cc-pVDZ": ("N 0 0 0; H 0 0 1.04", "cc-pvdz", 0, "N 2s 2p, H 1s"),
    }
    for name, case in cases.items():
        records.once(f"outer: {name}", partial(gaps, *case))


def iron():
    """The first method's time is from the geometry, and the others' from its file."""
    options = (
        "--basis",
        "def2-svp",
        "--active",
        "Fe 3d, O 2p",
        "--optimize-orbitals",
        "--fragments",
        "Fe1=0; Fe2=1; O=2",
    )
    kept = "active_coupling_cm", "coupling_cm", "coupling_error_cm", "residual_cm", "wall", "memory", "converged"
    with tempfile.TemporaryDirectory() as folder:
        path = os.environ.get("IRON_FILE", f"{folder}/iron.h5")
        for method in METHODS:

            def measure(method=method):
                found = nomagic("ladder", IRON, *options, "--outer", method, "-o", path, "--resume", **TWO_THREADS)
                return {key: found[key] for key in kept}

            timed_records.once(f"iron: {method}", measure)


def dmrg():
    """Our time is the whole process's. block2's leaves out the mean field and the integrals."""
    options = "run", "Cr 0 0 0; Cr 0 0 2.4", "--basis", "def2-svp", "--active", "Cr 3d 4s 4d"

    def ours():
        found = nomagic(*options, "--optimize-orbitals", "--project-spin", "--target-error", 2e-4, **TWO_THREADS)
        names = "energy", "extrapolated_energy", "extrapolation_error", "components", "wall", "converged"
        return {key: found[key] for key in (*names, "active_electrons", "active_orbitals")}

    def theirs(dimension):
        with tempfile.TemporaryDirectory() as folder:
            path = export(folder, *options, "-n", 1, "--no-search")
            return timed([*peer("dmrg_casscf.py"), path, 12, 22, dimension, 600], **TWO_THREADS)

    timed_records.once("dmrg: Cr₂ at 2.4 Å, ours", ours)
    for dimension in (150, 300):
        timed_records.once(f"dmrg: Cr₂ at 2.4 Å, block2 at {dimension}", partial(theirs, dimension))


if __name__ == "__main__":
    run_parts(casscf, auto, outer, iron, dmrg)
