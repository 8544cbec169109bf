"""<Lz²> in the active space of a linear molecule, whose irreps the abelian subgroup cannot all tell apart."""

from itertools import product

import numpy as np

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array


def momentum_of(irrep: int) -> int:
    """|Λ|, for an irrep of C∞v or D∞h as PySCF numbers them."""
    return irrep // 10 * 2 + (irrep % 10 in (2, 3, 6, 7))


def momentum_square(state: DeterminantWavefunction, integrals: Integrals, orbsym: Array) -> float | None:
    """<Lz²> in units of ħ². None if the active space is not invariant under rotations about the axis."""
    generator = _generator(integrals, orbsym.tolist())
    if generator is None:
        return None
    two_body = np.einsum("pq,rs,pqrs->", generator, generator, state.rdm2(), optimize=True)
    return -float(two_body + np.vdot(generator @ generator, state.rdm1s().sum(axis=0)))


def _generator(integrals: Integrals, orbsym: list[int]) -> Array | None:
    """−i Lz: the real antisymmetric matrix that rotates x orbitals into y ones, and keeps the integrals."""
    norb, tensor = integrals.size, integrals.two_body.among(np.eye(integrals.size))
    pairs = [
        (p, q)
        for p, q in product(range(norb), repeat=2)
        if momentum_of(orbsym[p]) and orbsym[p] + 1 == orbsym[q] and orbsym[q] % 2
    ]
    if not pairs:
        return None
    units, changes = np.zeros((len(pairs), norb, norb)), []
    for unit, (p, q) in zip(units, pairs, strict=True):
        unit[p, q], unit[q, p] = 1, -1
        change = np.tensordot(unit, tensor, axes=1)
        change = change + change.swapaxes(0, 1)
        change = change + change.transpose(2, 3, 0, 1)
        commutator = unit @ integrals.one_body[0] - integrals.one_body[0] @ unit
        changes.append(np.r_[change[np.tril_indices(norb)][:, *np.tril_indices(norb)].ravel(), commutator.ravel()])
    values, vectors = np.linalg.eigh(np.array(changes) @ np.array(changes).T)
    if values[0] > 1e-6:
        return None
    generator = np.tensordot(vectors[:, 0], units, axes=1)
    return generator * np.linalg.norm([momentum_of(irrep) for irrep in orbsym]) / np.linalg.norm(generator)
