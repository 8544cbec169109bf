"""Small Hamiltonians drawn from a seed, each with its exact lowest energy over all sectors and spins."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from pyscf.data import elements, radii
from pyscf.mcscf import avas
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

import nomagic
from nomagic import models

MOST_DETERMINANTS = 16_000
PAULI = {"X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
MAIN_GROUP = ["H", "H", "H", "Li", "Be", "B", "C", "C", "N", "N", "O", "O", "F", "Na", "Mg", "Al", "Si", "P", "S", "Cl"]


class Draw(NamedTuple):
    name: str
    hamiltonian: Any
    options: dict[str, Any]
    exact: Callable[[], float]


def lowest_level(multiply, dimension, dtype=float):
    """Dense if that is small. Otherwise Lanczos from a random vector, which has a part in every sector."""
    if dimension <= 600:
        return np.linalg.eigvalsh([multiply(column) for column in np.eye(dimension)])[0]
    start = np.random.default_rng(0).normal(size=dimension)
    operator = LinearOperator((dimension, dimension), multiply, dtype=dtype)
    return eigsh(operator, 1, which="SA", v0=start, ncv=80, tol=1e-10)[0][0]


def dimension(size, electrons):
    return math.comb(size, electrons[0]) * math.comb(size, electrons[1]) if min(electrons) >= 0 else 0


def full_ci(one_body, two_body, electrons, constant=0.0):
    size = len(one_body)
    tensor = fci.direct_spin1.absorb_h1e(one_body, two_body, size, electrons, 0.5)
    links = [fci.cistring.gen_linkstr_index_trilidx(range(size), count) for count in electrons]
    return constant + lowest_level(
        lambda vector: fci.direct_spin1.contract_2e(tensor, vector, size, electrons, links).ravel(),
        dimension(size, electrons),
    )


def active_space(field, size, electrons, orbitals=None):
    """The arguments of `full_ci`."""
    space = mcscf.CASCI(field, size, electrons)
    one_body, constant = space.get_h1eff(orbitals)
    return one_body, ao2mo.restore(1, space.get_h2eff(orbitals), size), space.nelecas, constant


def molecular_target(rng):
    return {"target_error": float(rng.choice([1e-3, 3e-4, 1e-4]))}


def model_target(rng):
    return {"target_error": float(rng.choice([1e-2, 3e-3, 1e-3]))}


def molecule(rng, name, atoms, basis, charge=0, extra_spin=0):
    """With a frozen core. None if it is too large, or leaves nothing to correlate."""
    count = sum(elements.charge(symbol) for symbol, _ in atoms) - charge
    if not 2 <= count >= count % 2 + extra_spin:
        return None
    mol = gto.M(atom=atoms, basis=basis, charge=charge, spin=count % 2 + extra_spin, verbose=0)
    frozen = sum(0 if z <= 4 else 1 if z <= 12 else 5 for z in mol.atom_charges())
    size, electrons = mol.nao - frozen, (mol.nelec[0] - frozen, mol.nelec[1] - frozen)
    if not rng.choice([1, 200], p=[0.05, 0.95]) < dimension(size, electrons) <= MOST_DETERMINANTS:
        return None
    field = scf.RHF(mol).run()
    name = f"{name}, {basis}, charge {charge}, spin {mol.spin}"
    options = molecular_target(rng) | {"frozen": frozen}
    return Draw(name, field, options, lambda: full_ci(*active_space(field, size, electrons)))


def bond(rng, first, second, stretch):
    return radii.BOHR * sum(radii.COVALENT[elements.charge(one)] for one in (first, second)) * rng.uniform(*stretch)


def framework(rng, stretch):
    """A diatomic, a dihydride or a cluster of hydrogens."""
    shape, (first, second) = rng.integers(5), map(str, rng.choice(MAIN_GROUP, 2))
    if shape < 3:
        length = bond(rng, first, second, stretch)
        return f"{first}{second} at {length:.2f}", [(first, (0, 0, 0)), (second, (0, 0, length))]
    if shape == 3:
        length, half = bond(rng, first, "H", stretch), np.radians(rng.choice([90, rng.uniform(35, 85)]))
        other = length * rng.choice([1, 1, rng.uniform(0.7, 1.3)])
        ends = [("H", (0, r * math.sin(half), abs(r) * math.cos(half))) for r in (length, -other)]
        return f"{first}H2 at {length:.2f}, {other:.2f}, {2 * np.degrees(half):.0f} deg", [(first, (0, 0, 0)), *ends]
    count, length, is_ring = rng.integers(3, 7), 1.2 * bond(rng, "H", "H", stretch), rng.random() < 0.5
    radius, angles = length / 2 / math.sin(math.pi / count), 2 * np.pi * np.arange(count) / count
    ring = [("H", (radius * math.cos(angle), radius * math.sin(angle), 0)) for angle in angles]
    chain = [("H", (0, 0, length * place)) for place in range(count)]
    return f"H{count} {'ring' if is_ring else 'chain'} at {length:.2f}", ring if is_ring else chain


def stretched(rng):
    return molecule(rng, *framework(rng, (1.2, 2.6)), str(rng.choice(["sto-3g", "6-31g"])))


def open_shell(rng):
    charge, extra_spin = [(1, 0), (-1, 0), (0, 2), (1, 2)][rng.integers(4)]
    return molecule(rng, *framework(rng, (0.85, 1.8)), str(rng.choice(["sto-3g", "6-31g"])), charge, extra_spin)


def atom(rng):
    symbol, basis = str(rng.choice(MAIN_GROUP[3:])), str(rng.choice(["6-31g", "cc-pvdz"]))
    charge, extra_spin = int(rng.choice([0, 0, 1, -1])), int(rng.choice([0, 0, 2]))
    return molecule(rng, symbol, [(symbol, (0, 0, 0))], basis, charge, extra_spin)


def metal(rng):
    """The 3d and 4s shells with a ligand's valence, as bare integrals: no irreps, and often the least S_z."""
    centre = str(rng.choice(["Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu"]))
    ligand, shell = [("H", "1s"), ("H", "1s"), ("O", "2p"), ("F", "2p"), ("N", "2p"), ("C", "2p")][rng.integers(6)]
    length, charge = rng.uniform(1.5, 2.3), int(rng.integers(2))
    atoms = [(centre, (0, 0, 0)), (ligand, (0, 0, length))]
    count = elements.charge(centre) + elements.charge(ligand) - charge
    field = scf.RHF(gto.M(atom=atoms, basis="3-21g", charge=charge, spin=count % 2 + 2, verbose=0)).run()
    size, active, orbitals = avas.avas(field, [f"{centre} 3d", f"{centre} 4s", f"{ligand} {shell}"], openshell_option=3)
    excess = count % 2 + 2 * int(rng.random() < 0.4)
    electrons = (int(active) + excess) // 2, (int(active) - excess) // 2
    if not 1 < dimension(size, electrons) <= MOST_DETERMINANTS:
        return None
    integrals = active_space(field, size, electrons, orbitals)
    name = f"{centre}{ligand} at {length:.2f}, charge {charge}, {electrons[0]} + {electrons[1]} in {size}"
    return Draw(name, nomagic.Fermions(*integrals), molecular_target(rng), lambda: full_ci(*integrals))


def cluster(rng, sites):
    shape = rng.integers(4)
    if shape == 0 and sites % 2 == 0:
        return models.rectangle(sites // 2, 2, periodic=bool(sites > 4 and rng.random() < 0.5))
    if shape < 3:
        return models.chain(sites, periodic=bool(shape))
    tree = {(int(rng.integers(site)), site) for site in range(1, sites)}
    return models.Lattice(
        sorted(tree | {pair for pair in itertools.combinations(range(sites), 2) if rng.random() < 0.2})
    )


def hubbard_integrals(lattice, repulsion, level=0.0):
    one_body, two_body = level * np.eye(lattice.sites), np.zeros((lattice.sites,) * 4)
    for i, j in lattice.edges:
        one_body[i, j] = one_body[j, i] = one_body[i, j] - 1
    np.fill_diagonal(two_body, repulsion)
    return one_body, two_body


def hubbard(rng):
    lattice, repulsion = cluster(rng, int(rng.integers(4, 9))), round(rng.uniform(1, 12), 1)
    count = int(np.clip(lattice.sites + rng.choice([-2, -1, 0, 0, 1]), 2, None))
    electrons = (count + 1) // 2, count // 2
    return Draw(
        f"Hubbard, {lattice}, U = {repulsion}, {count} electrons",
        models.hubbard(lattice, electrons, interaction=repulsion),
        model_target(rng),
        lambda: full_ci(*hubbard_integrals(lattice, repulsion), electrons),
    )


def qubit_draw(name, count, terms, target, operator=None):
    def exact():
        matrix = sum(
            value * reduce(sparse.kron, [sparse.csr_array(PAULI.get(own.get(k), np.eye(2))) for k in range(count)])
            for value, own in terms
        ).tocsr()
        return lowest_level(matrix.dot, 2**count, complex)

    return Draw(name, operator or nomagic.SiteOperator(count, terms), target, exact)


def heisenberg(rng):
    lattice = cluster(rng, int(rng.integers(5, 13)))
    anisotropy, field = round(rng.choice([1, 1, rng.uniform(-1.2, 2)]), 2), round(rng.choice([0, rng.uniform(0, 3)]), 2)
    couplings = rng.choice([np.ones(len(lattice.edges)), rng.uniform(-1, 1.5, len(lattice.edges))], p=[0.65, 0.35])
    terms = [
        (value * (anisotropy if axis == "Z" else 1), {i: axis, j: axis})
        for (i, j), value in zip(lattice.edges, couplings, strict=True)
        for axis in "XYZ"
    ]
    terms += [(-field, {site: "Z"}) for site in range(lattice.sites)]
    name = f"XXZ, {lattice}, anisotropy {anisotropy}, field {field}" + ", random bonds" * bool(np.ptp(couplings))
    operator = models.xxz(lattice, couplings, anisotropy, field=field)
    return qubit_draw(name, lattice.sites, terms, model_target(rng), operator)


def random_pauli(rng):
    """Terms of up to four factors, which commute with up to three random strings."""
    count, planted, is_real = int(rng.integers(4, 10)), int(rng.integers(4)), rng.random() < 0.7
    hidden, terms = rng.choice(list("IXYZ"), (planted, count)), []
    for _ in range(int(rng.integers(2, 6)) * count * 2**planted):
        sites = rng.choice(count, rng.integers(1, min(count, 4) + 1), replace=False)
        own = {int(site): str(rng.choice(list("XYZ"))) for site in sites}
        commutes = all(sum(row[k] not in ("I", axis) for k, axis in own.items()) % 2 == 0 for row in hidden)
        if commutes and not (is_real and list(own.values()).count("Y") % 2):
            terms.append((rng.normal() / 2, own))
    name = f"{len(terms)} random terms on {count} qubits, {planted} planted parities"
    return qubit_draw(name, count, terms, model_target(rng)) if len(terms) > 2 else None


def jordan_wigner(rng):
    """Over all numbers of electrons."""
    from openfermion import InteractionOperator, jordan_wigner as transformed
    from openfermion.chem.molecular_data import spinorb_from_spatial

    if rng.random() < 0.5:
        lattice, repulsion = cluster(rng, int(rng.integers(3, 6))), round(rng.uniform(1, 8), 1)
        level = round(-repulsion * rng.choice([0.5, rng.uniform(0, 0.5)]), 2)
        name, target = f"Hubbard, {lattice}, U = {repulsion}, level {level}", model_target(rng)
        one_body, two_body = hubbard_integrals(lattice, repulsion, level)
    else:
        name, atoms = framework(rng, (1.0, 2.8))
        count = sum(elements.charge(symbol) for symbol, _ in atoms)
        field = scf.RHF(gto.M(atom=atoms, spin=count % 2, verbose=0)).run()
        size = min(field.mol.nao, int(rng.choice([2, 3, 4, 4])))
        active = size - (size - count) % 2
        if (count - active) // 2 + size > field.mol.nao or not 0 < active <= count:
            return None
        one_body, two_body, *_ = active_space(field, size, active)
        name, target = f"{name}, {size} orbitals", molecular_target(rng)
    one, two = spinorb_from_spatial(one_body, two_body.transpose(0, 2, 3, 1))
    operator = transformed(InteractionOperator(0.0, one, two / 2))
    terms = [(value.real, dict(factors)) for factors, value in operator.terms.items()]
    return qubit_draw(f"Jordan-Wigner: {name}", len(one), terms, target)


FAMILIES = stretched, open_shell, atom, metal, hubbard, heisenberg, random_pauli, jordan_wigner


def family_of(number):
    return FAMILIES[number % len(FAMILIES)]


def draw(number):
    rng = np.random.default_rng(number)
    while (found := family_of(number)(rng)) is None:
        pass
    return found
