"""A mean field's own Hamiltonian over the active orbitals."""

from contextlib import AbstractContextManager
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, scf

from nomagic.ansatz.coefficients import finite_array, require_hermitian
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.packing import unpack_last, unpack_pairs
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.arrays import Array
from nomagic.errors import InputError

#: The attributes that running a mean field sets.
SOLUTION = ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged")


def fitted(field: Any) -> bool:
    """Whether the Hamiltonian is the density-fitted one. Fitting only the Coulomb matrix does not define one."""
    # Asking PySCF for an attribute that is not there makes it import all of its modules.
    return "with_df" in dir(field) and hasattr(field.with_df, "loop") and not getattr(field, "only_dfj", False)


def behind_newton(field: Any) -> Any:
    """The mean field whose energy a second-order solver minimises, with the solver's orbitals.

    What is added to the solver itself, as by `mf.newton().density_fit()`, changes only its steps.
    """
    if not field.istype("_CIAH_SOSCF"):
        return field
    inner = field._scf.copy()
    for name in SOLUTION:
        setattr(inner, name, getattr(field, name))
    return inner


def has_own_repulsion(field: Any) -> bool:
    """Whether `_eri` holds something other than the molecule's integrals."""
    if fitted(field) or field._eri is None:
        return False
    if field.mol.nao != len(field.get_ovlp()) or _without_real_symmetry(field._eri, field.mol.nao) is not None:
        return True
    return not np.allclose(
        ao2mo.restore(8, field._eri, field.mol.nao), field.mol.intor("int2e", aosym="s8"), rtol=0, atol=1e-11
    )


def has_standard_core(field: Any) -> bool:
    """Whether the one-electron part is the molecule's own."""
    plain = plain_field(field)
    pairs = [(getattr(field, name)(), getattr(plain, name)()) for name in ("get_hcore", "get_ovlp", "energy_nuc")]
    return all(np.shape(own) == np.shape(usual) and np.allclose(own, usual, rtol=0, atol=1e-10) for own, usual in pairs)


def plain_field(field: Any) -> Any:
    """A mean field of the same molecule, with nothing added but relativity."""
    with without_checkpoint_file():
        plain = scf.rohf.ROHF(field.mol)
    if "with_x2c" in dir(field) and field.with_x2c:
        plain = plain.sfx2c1e()
        plain.with_x2c = field.with_x2c
    return plain


def without_checkpoint_file() -> AbstractContextManager[Any]:
    """A new mean field otherwise opens a temporary file, which a kill leaves behind."""
    return lib.temporary_env(scf.hf, MUTE_CHKFILE=True)


def _without_real_symmetry(stored: Any, size: int) -> Array | None:
    """The whole tensor of a user's `_eri`, if it lacks the 8-fold symmetry that PySCF's transformations assume."""
    pairs = size * (size + 1) // 2
    if isinstance(stored, tuple | list) or np.size(stored) not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        raise InputError(f"_eri must be one array over the {size} basis functions, whole or packed")
    array = finite_array("_eri", stored)
    if np.iscomplexobj(array):
        raise InputError("_eri is complex: determinants need real integrals")
    if array.size == pairs * (pairs + 1) // 2:
        return None
    tensor = array.reshape((size,) * 4) if array.size == size**4 else unpack_pairs(array.reshape(pairs, pairs))
    acting = (tensor + tensor.transpose(2, 3, 0, 1)) / 2  # the two electrons are alike
    require_hermitian("_eri", acting, acting.transpose(1, 0, 3, 2))
    return None if np.allclose(tensor, acting.swapaxes(2, 3), rtol=0, atol=1e-11) else acting


def distinct_spins(space: OrbitalSpace) -> list[Array]:
    return [space.active[0]] if np.array_equal(*space.active) else list(space.active)


def active_integrals(field: Any, space: OrbitalSpace, electrons: tuple[int, int]) -> Integrals:
    with lib.with_omp_threads(1):  # threaded sums are not reproducible to the last bit
        core_hamiltonian = np.broadcast_to(np.asarray(field.get_hcore()), (2, *space.metric.shape))
        densities, potential = np.array([core @ core.T for core in space.core]), np.zeros(core_hamiltonian.shape)
        whole = None if fitted(field) or field._eri is None else _without_real_symmetry(field._eri, len(space.metric))
        if densities.any():
            coulomb, exchange = _coulomb_and_exchange(field, whole, densities)
            potential = coulomb.sum(axis=0) - exchange
        constant = field.energy_nuc() + np.vdot(core_hamiltonian + potential / 2, densities)
        one_body = space.active.swapaxes(1, 2) @ (core_hamiltonian + potential) @ space.active
        spins = distinct_spins(space)
        two_body: DenseInteraction | FactoredInteraction
        if fitted(field):
            two_body = _factors(field.with_df, spins)
        elif whole is None:
            two_body = dense_interaction(field.mol, field._eri, spins)
        else:
            transform = partial(np.einsum, "pqrs,pi,qj,rk,sl->ijkl", whole, order="C", optimize=True)
            two_body = DenseInteraction(
                tuple(transform(a, a, b, b) for a, b in combinations_with_replacement(spins, 2))
            )
    return Integrals((one_body + one_body.swapaxes(1, 2)) / 2, two_body, electrons, float(constant))


def _coulomb_and_exchange(field: Any, whole: Array | None, densities: Array) -> tuple[Array, Array]:
    """From the integrals that the active orbitals will have, however the mean field itself approximates them."""
    if whole is not None:
        return np.einsum("pqrs,xsr->xpq", whole, densities), np.einsum("psrq,xsr->xpq", whole, densities)
    if fitted(field):
        return field.with_df.get_jk(densities, hermi=1)
    if field._eri is None:
        return scf.hf.get_jk(field.mol, densities)
    return scf.hf.dot_eri_dm(np.asarray(field._eri, dtype=float), densities, hermi=1)


def dense_interaction(molecule: Any, stored: Array | None, spins: list[Array]) -> DenseInteraction:
    size = len(spins[0])
    source = (
        molecule.intor("int2e", aosym="s8")
        if stored is None
        else ao2mo.restore(8, np.asarray(stored, dtype=float), size)
    )
    tensors = []
    for left, right in combinations_with_replacement(spins, 2):
        packed = ao2mo.restore(4, ao2mo.incore.general(source.ravel(), (left, left, right, right)), left.shape[1])
        tensors.append(unpack_pairs((packed + packed.T) / 2 if left is right else packed))
    return DenseInteraction(tuple(tensors))


def _factors(fitting: Any, spins: list[Array]) -> FactoredInteraction:
    blocks = [[orbitals.T @ unpack_last(block) @ orbitals for orbitals in spins] for block in fitting.loop(blksize=64)]
    return FactoredInteraction(tuple(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
