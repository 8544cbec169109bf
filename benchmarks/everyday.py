"""Small spaces as whole processes: everyday jobs beside a PySCF script, models of 14 qubits, and the choice of route.

JOBS chooses among the first and the last by a part of their names.
"""

import json
import os
import tempfile
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import RESULTS, WATER, Records, benzene, nomagic, peer, run_parts, timed

REPEATS = int(os.environ.get("REPEATS", 2))
records = Records(RESULTS / "everyday.jsonl")


class Job(NamedTuple):
    command: str
    atoms: str
    basis: str
    active: str
    space: tuple[int, int]  # what nomagic makes of `active`, for the peer
    charge: int = 0
    spin: int = 0
    multiplicities: tuple[int, ...] = (1,)
    states: tuple[int, ...] = (1,)
    nevpt2: bool = True

    def arguments(self):
        flags = ["--basis", self.basis, "--charge", self.charge, "--spin", self.spin, "--active", self.active]
        flags += ["--optimize-orbitals", *["--outer", "nevpt2"] * self.nevpt2]
        if self.command == "spectrum":
            flags += ["--multiplicities", ",".join(map(str, self.multiplicities))]
            flags += ["--states", ",".join(map(str, self.states))]
        return [
            self.command,
            self.atoms,
            *flags,
            *["--max-multiplicity", self.multiplicities[-1]] * (self.command == "ladder"),
        ]


def complex_of(metal, ligand, length, directions):
    positions = length * np.array(directions) / np.linalg.norm(directions, axis=1, keepdims=True)
    return "; ".join([f"{metal} 0 0 0", *(f"{ligand} {x:.8f} {y:.8f} {z:.8f}" for x, y, z in positions)])


def ladder(atoms, basis, active, space, spins, **others):
    return Job("ladder", atoms, basis, active, space, multiplicities=spins, states=(1,) * len(spins), **others)


OCTAHEDRON, TETRAHEDRON = [*np.eye(3), *-np.eye(3)], [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
ACETYLENE = "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66"
OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
JOBS = {
    "N₂": Job("run", "N 0 0 0; N 0 0 1.1", "cc-pvdz", "6,6", (6, 6)),
    "N₂ at 1.6 Å, cc-pVTZ": Job("run", "N 0 0 0; N 0 0 1.6", "cc-pvtz", "10,8", (10, 8)),
    "Ozone": Job("run", OZONE, "cc-pvdz", "12,9", (12, 9)),
    "Benzene, 6-31G": Job("run", benzene(), "6-31g", "C 2pz", (6, 6)),
    "Acetylene, 6-31G": Job("run", ACETYLENE, "6-31g", "C 2s 2p, H 1s", (10, 10), nevpt2=False),
    "O₂, 2 spins": ladder("O 0 0 0; O 0 0 1.21", "cc-pvdz", "O 2p", (10, 7), (1, 3), spin=2),
    "N₂ at 2.6 Å, 4 spins": ladder("N 0 0 0; N 0 0 2.6", "cc-pvdz", "N 2p", (6, 6), (1, 3, 5, 7), spin=6),
    "H–He–H, 2 spins": ladder("H 0 0 0; He 0 0 1.625; H 0 0 3.25", "6-31g**", "2,2", (2, 2), (1, 3), spin=2),
    "Water, 6 states": Job("spectrum", WATER, "aug-cc-pvdz", "6,6", (6, 6), multiplicities=(1, 3), states=(3, 3)),
    "[CoF₄]²⁻, 50 states": Job(
        "spectrum",
        complex_of("Co", "F", 1.95, TETRAHEDRON),
        "Co=def2-svp,F=6-31g",
        "Co 3d",
        (7, 5),
        *(-2, 3, (4, 2), (10, 40), False),
    ),
    "[NiF₆]⁴⁻, 25 states": Job(
        "spectrum",
        complex_of("Ni", "F", 2.0, OCTAHEDRON),
        "Ni=def2-svp,F=6-31g",
        "Ni 3d",
        (8, 5),
        -4,
        2,
        (3, 1),
        (10, 15),
    ),
    "[FeCl₄]²⁻, 5 states": Job(
        "spectrum", complex_of("Fe", "Cl", 2.3, TETRAHEDRON), "Fe=def2-svp,Cl=6-31g", "Fe 3d", (6, 5), -2, 4, (5,), (5,)
    ),
}


def jobs():
    """The two programs alternate, and each keeps its least time. Differences are of the states' mean, in mHa."""
    for name, job in JOBS.items():
        if os.environ.get("JOBS", "") not in name:
            continue
        script = [*peer("pyscf_casscf.py"), json.dumps(job._asdict())]
        runs = [(nomagic(*job.arguments()), timed(script))]
        runs += [(nomagic(*job.arguments()), timed(script)) for _ in range((REPEATS - 1) * (runs[0][1]["wall"] < 10))]
        (ours, theirs), (seconds, peer_seconds) = (
            runs[0],
            np.min([[run["wall"] for run in pair] for pair in runs], axis=0),
        )
        assert (ours["active_electrons"], ours["active_orbitals"]) == job.space, name
        states = ours.get("states", [ours])
        level = np.mean([state["extrapolated_energy"] for state in states]) - np.mean(theirs["levels"])
        total = None
        if job.nevpt2:
            total = 1e3 * (level + np.mean([s["outer_correction"] for s in states]) - np.mean(theirs["corrections"]))
        records.add(
            f"jobs: {name}",
            space="{}e, {}o".format(*job.space),
            seconds=seconds,
            peer_seconds=peer_seconds,
            ratio=seconds / peer_seconds,
            casscf=1e3 * level,
            nevpt2=total,
            solved_exactly=ours["solved_exactly"],
            components=max(state["components"] for state in states),
            above=1e3 * max(state["energy"] - state["extrapolated_energy"] for state in states),
            timings=ours["timings"],
        )


def random_pauli_sum(path, qubits, terms, weight):
    rng, supports = np.random.default_rng(0), list(combinations(range(qubits), weight))
    strings = (
        " ".join(f"{rng.choice(list('XYZ'))}{at}" for at in supports[pick]) for pick in rng.choice(len(supports), terms)
    )
    path.write_text("".join(f"{rng.normal():.8f} {string}\n" for string in strings))
    return path


def water_pauli_sum(path):
    """In STO-3G, by the Jordan-Wigner transformation."""
    from openfermion import InteractionOperator, jordan_wigner
    from openfermion.chem.molecular_data import spinorb_from_spatial
    from pyscf import ao2mo, gto, scf

    field = scf.RHF(gto.M(atom=WATER, verbose=0)).run()
    two_body = ao2mo.restore(1, ao2mo.full(field.mol, field.mo_coeff), field.mol.nao).transpose(0, 2, 3, 1)
    one, two = spinorb_from_spatial(field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff, two_body)
    terms = jordan_wigner(InteractionOperator(field.energy_nuc(), one, two / 2)).terms.items()
    path.write_text("".join(f"{value.real:.12f} {' '.join(f'{p}{at}' for at, p in term)}\n" for term, value in terms))
    return path


def qubits():
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "Water, 14 qubits": ["run", water_pauli_sum(Path(folder) / "water.pauli")],
            "Ising ring, 14": ["model", "ising", "--sites", 14, "--periodic"],
            "Ising chain, 14": ["model", "ising", "--sites", 14],
            "Heisenberg ring, 14": ["model", "heisenberg", "--sites", 14, "--periodic"],
            "Heisenberg chain, 14": ["model", "heisenberg", "--sites", 14],
            "Hubbard chain, 7": ["model", "hubbard", "--sites", 7],
            "Bose-Hubbard ring, 8": ["model", "bose-hubbard", "--sites", 8, "--periodic"],
            "4 oscillators of 11 levels": ["model", "oscillators", "--sites", 4, "--levels", 11],
            "Random, 14 qubits, 60 pairs": ["run", random_pauli_sum(Path(folder) / "two.pauli", 14, 60, 2)],
            "Random, 14 qubits, 200 of weight 4": ["run", random_pauli_sum(Path(folder) / "four.pauli", 14, 200, 4)],
        }
        for name, arguments in cases.items():
            run = nomagic(*arguments, "--target-error", 1e-4)
            kept = {key: run[key] for key in ("solved_exactly", "components")}
            records.add(
                f"qubits: {name}", seconds=run["wall"], above=run["energy"] - run["extrapolated_energy"], **kept
            )


def routes():
    """Both routes on either side of where the choice changes."""
    cases = {
        "H₁₀, STO-6G": ["; ".join(f"H 0 0 {0.95 * at}" for at in range(10)), "--basis", "sto-6g"],
        "Water, 6-31G, frozen core": [WATER, "--basis", "6-31g", "--frozen-core"],
        "Water, 6-31G": [WATER, "--basis", "6-31g"],
    }
    for name, arguments in cases.items():
        if os.environ.get("JOBS", "") not in name:
            continue
        job = "run", *arguments, "--target-error", 3e-4
        exact, grown = nomagic(*job, "--exact"), nomagic(*job, "--no-exact")
        chosen = nomagic(*job, "-n", 1, "--no-search")
        values = {"exact_seconds": exact["wall"], "grown_seconds": grown["wall"]}
        records.add(f"routes: {name}", **values, chosen="exact" if chosen["solved_exactly"] else "grown")


if __name__ == "__main__":
    run_parts(jobs, qubits, routes)
