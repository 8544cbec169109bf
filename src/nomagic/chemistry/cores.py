"""The chemical core: which shells of which atoms it is, and which of a mean field's orbitals hold them."""

from collections import Counter

import numpy as np
from pyscf import gto, scf
from pyscf.data import elements

from nomagic.aliases import Array
from nomagic.ansatz.determinants.starts.given import occupied_orbitals
from nomagic.errors import InputError, warn
from nomagic.linalg import diagonalise_within, orthogonaliser

# In the order in which PySCF's chemical cores and the usual core potentials take them.
_SHELLS = ("1s", "2s", "2p", "3s", "3p", "3d", "4s", "4p", "4d", "4f", "5s", "5p", "5d", "6s", "6p", "5f", "6d")
# The share of a frozen orbital that lies in the atoms' cores. It is over 0.99 unless a valence level is very near.
_PURE, _UNRELATED = 0.9, 0.25


def core_size(molecule: gto.Mole) -> int:
    """The number of orbitals in the chemical core, as far as both spins fill it."""
    count = min(sum(len(_core_shells(molecule, atom)) for atom in range(molecule.natm)), *molecule.nelec)
    if 2 * count == molecule.nelectron:
        raise InputError("freezing the core leaves no electrons")
    return count


def describe_core(molecule: gto.Mole) -> str:
    """Such as "Al 1s 2s 2p; 2 x O 1s"."""
    cores = [(molecule.atom_pure_symbol(atom), _core_shells(molecule, atom)) for atom in range(molecule.natm)]
    kinds = Counter(" ".join([symbol, *dict.fromkeys(shells)]) for symbol, shells in cores if shells)
    text = "; ".join(f"{count} x " * (count > 1) + kind for kind, count in kinds.items()) or "none"
    return text + " (as far as both spins fill it)" * (core_size(molecule) < sum(len(shells) for _, shells in cores))


def core_orbitals(mf: scf.hf.SCF) -> list[list[int]]:
    """For each spin, the filled orbitals that lie most in the atoms' cores.

    They need not be the lowest: beryllium's 1s is no core, and lies below aluminium's 2p, which is one.
    """
    molecule, count = mf.mol, core_size(mf.mol)
    if not count:
        return [[], []]
    metric, occupied = np.asarray(mf.get_ovlp()), occupied_orbitals(mf)
    if molecule.nao != len(metric):
        raise InputError("frozen_core needs the atoms' own basis functions: for this mean field, give frozen")
    fock = np.reshape(mf.get_fock(dm=mf.make_rdm1()), (-1, *metric.shape)).mean(axis=0)
    atomic = atomic_cores(molecule, fock, metric)
    unrestricted, chosen, least = np.ndim(mf.mo_coeff[0]) == 2, [], 1.0
    for spin in range(2):
        filled = occupied[spin] if unrestricted else occupied[0] & occupied[1]
        orbitals = np.asarray(mf.mo_coeff[spin] if unrestricted else mf.mo_coeff)
        shares = np.square(abs(atomic.T @ metric @ orbitals)).sum(axis=0) * filled
        best = np.argsort(-shares.round(1), kind="stable")[:count]  # an ion that cannot fill them all keeps the lowest
        chosen.append(sorted(best.tolist()))
        least = min(least, shares[best].min())
    if least < _UNRELATED:
        raise InputError(f"the core ({describe_core(molecule)}) cannot be frozen: the mean field does not fill it")
    if least < _PURE:
        warn(f"the mean field mixes core and valence orbitals (one that is frozen is only {least:.0%} core)")
    return chosen


def _core_shells(molecule: gto.Mole, atom: int) -> list[str]:
    """The shell of each of the atom's core orbitals that no core potential has replaced. A ghost has none."""
    number = elements.charge(molecule.atom_symbol(atom))
    replaced = (number - molecule.atom_charge(atom)) // 2
    orbitals = [shell for shell in _SHELLS for _ in range(2 * "spdf".index(shell[1]) + 1)]
    return orbitals[replaced : elements.chemcore_atm[number]]


def atomic_cores(molecule: gto.Mole, fock: Array, metric: Array) -> Array:
    """(AOs, core), orthonormal: for each atom, the lowest levels of the Fock matrix within that atom's functions."""
    columns = [np.zeros((len(metric), 0))]
    for atom, (*_, first, last) in enumerate(molecule.aoslice_by_atom()):
        if size := len(_core_shells(molecule, atom)):
            basis = _orthonormalise(np.eye(len(metric))[:, first:last], metric)
            columns.append(diagonalise_within(basis, fock)[1][:, :size])
    return _orthonormalise(np.hstack(columns), metric)


def _orthonormalise(columns: Array, metric: Array) -> Array:
    return columns @ orthogonaliser(columns.T @ metric @ columns)
