"""A mean field's own Hamiltonian over the active orbitals."""

from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from nomagic.ansatz.determinants.integrals import Integrals
from nomagic.ansatz.determinants.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.packing import unpack_last, unpack_pairs
from nomagic.arrays import Array


def fitted(field: Any) -> bool:
    """Whether the Hamiltonian is the density-fitted one. Fitting only the Coulomb matrix does not define one."""
    # Asking PySCF for an attribute that is not there makes it import all of its modules.
    return "with_df" in dir(field) and hasattr(field.with_df, "loop") and not getattr(field, "only_dfj", False)


def has_own_repulsion(field: Any) -> bool:
    """Whether `_eri` holds something other than the molecule's integrals."""
    if fitted(field) or field._eri is None:
        return False
    if field.mol.nao != len(field.get_ovlp()):
        return True
    return not np.allclose(
        ao2mo.restore(8, field._eri, field.mol.nao), field.mol.intor("int2e", aosym="s8"), rtol=0, atol=1e-11
    )


def distinct_spins(space: OrbitalSpace) -> list[Array]:
    return [space.active[0]] if np.array_equal(*space.active) else list(space.active)


def active_integrals(field: Any, space: OrbitalSpace, electrons: tuple[int, int]) -> Integrals:
    with lib.with_omp_threads(1):  # threaded sums are not reproducible to the last bit
        core_hamiltonian = np.broadcast_to(np.asarray(field.get_hcore()), (2, *space.metric.shape))
        densities, potential = np.array([core @ core.T for core in space.core]), np.zeros(core_hamiltonian.shape)
        if densities.any():
            exact = field.undo_df() if "undo_df" in dir(field) and not fitted(field) else field
            coulomb, exchange = exact.get_jk(field.mol, densities)
            potential = coulomb.sum(axis=0) - exchange
        constant = field.energy_nuc() + np.vdot(core_hamiltonian + potential / 2, densities)
        one_body = space.active.swapaxes(1, 2) @ (core_hamiltonian + potential) @ space.active
        spins = distinct_spins(space)
        two_body = _factors(field.with_df, spins) if fitted(field) else dense_interaction(field.mol, field._eri, spins)
    return Integrals((one_body + one_body.swapaxes(1, 2)) / 2, two_body, electrons, float(constant))


def dense_interaction(molecule: Any, stored: Array | None, spins: list[Array]) -> DenseInteraction:
    size = len(spins[0])
    source = (
        molecule.intor("int2e", aosym="s8")
        if stored is None
        else ao2mo.restore(8, np.asarray(stored, dtype=float), size)
    )
    pairs = (
        [(spins[0], spins[0])]
        if len(spins) == 1
        else [(spins[0], spins[0]), (spins[0], spins[1]), (spins[1], spins[1])]
    )
    tensors = []
    for left, right in pairs:
        packed = ao2mo.restore(4, ao2mo.incore.general(source.ravel(), (left, left, right, right)), left.shape[1])
        tensors.append(unpack_pairs((packed + packed.T) / 2 if left is right else packed))
    return DenseInteraction(tuple(tensors))


def _factors(fitting: Any, spins: list[Array]) -> FactoredInteraction:
    blocks = [[orbitals.T @ unpack_last(block) @ orbitals for orbitals in spins] for block in fitting.loop(blksize=64)]
    return FactoredInteraction(tuple(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
