"""Independent answers: explicit CI vectors, dense matrices, and plain slow twins of the kernels."""

import json
import os
import subprocess
import sys
from functools import cache, reduce
from itertools import combinations_with_replacement

import h5py
import numpy as np
from pyscf import ao2mo, fci, gto, scf
from pyscf.fci import cistring, direct_uhf

H2 = "H 0 0 0; H 0 0 0.74"
H4 = "H 0 0 0; H 0 0 1.0; H 0 0.9 2.1; H 0.2 0 3.2"
LIH = "Li 0 0 0; H 0 0 1.6"
WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


def mean_field(atom, basis="sto-3g", kind=scf.RHF, **options):
    return kind(gto.M(atom=atom, basis=basis, verbose=0, **options)).run(conv_tol=1e-12)


def mo_integrals(mf, orbitals=None):
    orbitals = np.asarray(mf.mo_coeff).reshape(-1, *np.shape(mf.mo_coeff)[-2:])[0] if orbitals is None else orbitals
    two_body = ao2mo.restore(1, ao2mo.full(mf.mol if mf._eri is None else mf._eri, orbitals), orbitals.shape[1])
    return orbitals.T @ mf.get_hcore() @ orbitals, two_body


def apply_hamiltonian(one_body, two_body, electrons, vector):
    """`one_body` is (2, M, M), and `two_body` has the αα, αβ and ββ tensors."""
    size = len(one_body[0])
    absorbed = direct_uhf.absorb_h1e(one_body, two_body, size, electrons, 0.5)
    return np.asarray(direct_uhf.contract_2e(absorbed, vector, size, electrons))


def dense_fermions(one_body, two_body, electrons):
    shape = [cistring.num_strings(len(one_body), count) for count in electrons]
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    size = len(one_body)
    absorbed = direct_uhf.absorb_h1e([one_body] * 2, [two_body] * 3, size, electrons, 0.5)
    links = [cistring.gen_linkstr_index_trilidx(range(size), count) for count in electrons]
    return np.array([np.ravel(direct_uhf.contract_2e(absorbed, unit, size, electrons, links)) for unit in units])


def exact_levels(mf):
    return np.linalg.eigvalsh(dense_fermions(*mo_integrals(mf), mf.mol.nelec)) + mf.energy_nuc()


@cache
def exact_energy(atom, basis="sto-3g", **options):
    return exact_levels(mean_field(atom, basis, **options))[0]


@cache
def spin_spectrum(size, electrons):
    """The eigenvalues and eigenvectors of PySCF's S²."""
    shape = [cistring.num_strings(size, count) for count in electrons]
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.linalg.eigh([fci.spin_op.contract_ss(unit, size, electrons).ravel() for unit in units])


def spin_basis(size, electrons, multiplicity):
    values, vectors = spin_spectrum(size, tuple(electrons))
    return vectors[:, abs(values - (multiplicity**2 - 1) / 4) < 1e-6]


def levels_of_spin(one_body, two_body, electrons, multiplicity):
    basis = spin_basis(len(one_body), electrons, multiplicity)
    return np.linalg.eigvalsh(basis.T @ dense_fermions(one_body, two_body, electrons) @ basis)


def exact_spin_levels(mf, multiplicity):
    return levels_of_spin(*mo_integrals(mf), mf.mol.nelec, multiplicity) + mf.energy_nuc()


def judged(state, molecule):
    """Norm, energy and <S²> of a state over AOs, by PySCF from its CI vector in Löwdin orbitals."""
    values, vectors = np.linalg.eigh(molecule.intor("int1e_ovlp"))
    orbitals = (vectors / values**0.5) @ vectors.T
    vector, shape = state.ci_vector(orbitals), (molecule.nao, molecule.nelec)
    energy = fci.direct_spin1.energy(*mo_integrals(scf.RHF(molecule), orbitals), vector, *shape)
    return np.vdot(vector, vector), energy + molecule.energy_nuc(), fci.spin_op.spin_square0(vector, *shape)[0]


def hydrogens(count, spacing):
    return "; ".join(f"H 0 0 {spacing * k}" for k in range(count))


def magnet(centres, couplings, seed=0):
    """Integrals of Hund's-rule centres with that many orbitals each, joined by hopping, in randomly mixed orbitals.

    Also returns each centre's own orbitals, as rows.
    """
    owner = np.repeat(np.arange(len(centres)), centres)
    place, size = np.concatenate([np.arange(count) for count in centres]), len(owner)
    one_body, two_body = np.zeros((size, size)), np.zeros((size,) * 4)
    for p, q in np.ndindex(size, size):
        if owner[p] == owner[q]:
            two_body[p, q, p, q] = two_body[p, q, q, p] = 0.04
            two_body[p, p, q, q] = 0.8 if p == q else 0.7
        elif place[p] == place[q]:
            one_body[p, q] = -couplings.get((min(owner[p], owner[q]), max(owner[p], owner[q])), 0.0)
    one_body -= np.diag(0.7 * (np.array(centres)[owner] - 1))
    mixing = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    two_body = np.einsum("pqrs,pi,qj,rk,sl->ijkl", two_body, *[mixing] * 4, optimize=True)
    return mixing.T @ one_body @ mixing, two_body, [mixing[owner == centre] for centre in range(len(centres))]


def determinant_vector(alpha, beta):
    """From orbitals as columns over an orthonormal basis."""
    minors = [
        np.array(
            [
                np.linalg.det(orbitals[occupied])
                for occupied in cistring.gen_occslst(range(len(orbitals)), orbitals.shape[1])
            ]
        )
        for orbitals in (alpha, beta)
    ]
    return np.outer(*minors)


def state_vector(coefficients, alpha, beta):
    return sum(c * determinant_vector(a, b) for c, a, b in zip(coefficients, alpha, beta, strict=True))


def evaluate(coefficients, alpha, beta, molecule):
    """Norm and energy of a state over AOs, through an explicit CI vector in Löwdin orbitals."""
    values, vectors = np.linalg.eigh(molecule.intor("int1e_ovlp"))
    vector = state_vector(coefficients, *((vectors * values**0.5) @ vectors.T @ spin for spin in (alpha, beta)))
    integrals = mo_integrals(scf.RHF(molecule), (vectors / values**0.5) @ vectors.T)
    norm = np.vdot(vector, vector)
    return norm, fci.direct_spin1.energy(
        *integrals, vector, molecule.nao, molecule.nelec
    ) / norm + molecule.energy_nuc()


def evaluate_file(path, molecule):
    with h5py.File(path) as file:
        return evaluate(*(file[name][()] for name in ("coefficients", "alpha", "beta")), molecule)


def evaluate_state(state, molecule):
    return evaluate(state.coefficients, state.alpha, state.beta, molecule)


def random_integrals(rng, size, exchange_symmetric=True):
    one, two = rng.normal(size=(size, size)), rng.normal(size=(size,) * 4) / 8
    two = two + two.swapaxes(0, 1)
    two = two + two.swapaxes(2, 3)
    return (one + one.T) / 2, two + two.transpose(2, 3, 0, 1) if exchange_symmetric else two


def slow_determinant_pair(one_body, two_body, bra, ket):
    """The paper's formulas for one regular pair; `bra` and `ket` hold each spin's orbitals as columns."""
    overlaps = [left.T @ right for left, right in zip(bra, ket, strict=True)]
    densities = [(k @ np.linalg.inv(v) @ b.T).T for b, k, v in zip(bra, ket, overlaps, strict=True)]
    total = densities[0] + densities[1]
    energy = np.vdot(one_body, total) + np.einsum("pqrs,pq,rs", two_body, total, total) / 2
    energy -= sum(np.einsum("pqrs,ps,rq", two_body, density, density) for density in densities) / 2
    overlap = np.linalg.det(overlaps[0]) * np.linalg.det(overlaps[1])
    return overlap, overlap * energy


def dense_sites(dimensions, terms):
    return sum(
        value * reduce(np.kron, [factors.get(site, np.eye(size)) for site, size in enumerate(dimensions)])
        for value, factors in terms
    )


def product_vector(row, dimensions):
    return reduce(np.kron, np.split(row, np.cumsum(dimensions)[:-1]))


def dense_bosons(one_body, two_body, particles):
    """Over the occupation-number states from (N, 0, …) to (…, 0, N)."""
    size = len(one_body)
    states = [tuple(np.bincount(s, minlength=size)) for s in combinations_with_replacement(range(size), particles)]
    hops = np.zeros((size, size, len(states), len(states)))
    for column, state in enumerate(states):
        for p, q in np.ndindex(size, size):
            if state[q]:
                moved = list(state)
                moved[q] -= 1
                moved[p] += 1
                hops[p, q, states.index(tuple(moved)), column] = np.sqrt(state[q] * moved[p])
    pairs = np.einsum("pqrs,pqij,rsjk->ik", two_body, hops, hops, optimize=True)
    return np.tensordot(one_body - np.einsum("pqqs->ps", two_body) / 2, hops) + pairs / 2


def directional_derivative(function, point, direction, step=1e-3):
    """A five-point stencil."""
    values = [function(point + k * step * direction) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


def command_line(*arguments):
    return [sys.executable, "-m", "nomagic", *map(str, arguments)]


ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


def run_process(*arguments, prefix=(), **options):
    return subprocess.run(
        [*prefix, *command_line(*arguments)], capture_output=True, text=True, env=ONE_THREAD, timeout=200, **options
    )


def invoke(*arguments):
    from typer.testing import CliRunner

    from nomagic.cli.main import app

    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def invoke_json(*arguments):
    outcome = invoke(*arguments, "--json")
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout)


def squared(ansatz, bras, kets, origin):
    """The ansatz's own <l|(H − origin)²|k>, to compare with the dense one."""
    return ansatz.residual_overlaps(bras, kets, origin, None, np.ones((len(bras), len(kets)), dtype=bool))[0]
