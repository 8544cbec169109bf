"""The Hamiltonian that a PySCF mean field defines, over the active orbitals."""

from contextlib import AbstractContextManager
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from pyscf import ao2mo, gto, lib, scf

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import finite_array, require_hermitian
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction, FactoredInteraction
from nomagic.ansatz.determinants.hamiltonian.packing import unpack_last, unpack_pairs
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.errors import InputError

#: The attributes that running a mean field sets.
SOLUTION = ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged")


def is_density_fitted(mf: scf.hf.SCF) -> bool:
    """Whether the Hamiltonian is the density-fitted one. Fitting only the Coulomb matrix does not define one."""
    # Asking PySCF for an attribute that is not there makes it import all of its modules.
    return "with_df" in dir(mf) and hasattr(mf.with_df, "loop") and not getattr(mf, "only_dfj", False)


def unwrap_newton(mf: scf.hf.SCF) -> scf.hf.SCF:
    """The mean field whose energy a second-order solver minimises, with the solver's orbitals.

    What is added to the solver itself, as by `mf.newton().density_fit()`, changes only its steps.
    """
    if not mf.istype("_CIAH_SOSCF"):
        return mf
    return mf._scf.copy().set(**{name: getattr(mf, name) for name in SOLUTION})


def has_custom_eri(mf: scf.hf.SCF) -> bool:
    """Whether `_eri` holds something other than the molecule's integrals."""
    if is_density_fitted(mf) or mf._eri is None:
        return False
    if mf.mol.nao != len(mf.get_ovlp()) or _without_real_symmetry(mf._eri, mf.mol.nao) is not None:
        return True
    given, standard = ao2mo.restore(8, mf._eri, mf.mol.nao), mf.mol.intor("int2e", aosym="s8")
    return not np.allclose(given, standard, rtol=0, atol=1e-11)


def has_standard_hcore(mf: scf.hf.SCF) -> bool:
    """Whether the core Hamiltonian, the overlap and the nuclear repulsion are those of the bare molecule."""
    standard = standard_mean_field(mf)
    pairs = [(getattr(mf, name)(), getattr(standard, name)()) for name in ("get_hcore", "get_ovlp", "energy_nuc")]
    return all(np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0, atol=1e-10) for a, b in pairs)


def standard_mean_field(mf: scf.hf.SCF) -> scf.hf.SCF:
    """A mean field of the same molecule, with nothing added but relativity."""
    with without_checkpoint_file():
        standard = scf.rohf.ROHF(mf.mol)
    if "with_x2c" in dir(mf) and mf.with_x2c:
        standard = standard.sfx2c1e()
        standard.with_x2c = mf.with_x2c
    return standard


def without_checkpoint_file() -> AbstractContextManager[None]:
    """A new mean field otherwise opens a temporary file, which a kill leaves behind."""
    return lib.temporary_env(scf.hf, MUTE_CHKFILE=True)


def _without_real_symmetry(eri: Array, nao: int) -> Array | None:
    """The whole tensor of a user's `_eri`, if it lacks the 8-fold symmetry that PySCF's transformations assume."""
    pairs = nao * (nao + 1) // 2
    if isinstance(eri, tuple | list) or np.size(eri) not in (nao**4, pairs**2, pairs * (pairs + 1) // 2):
        raise InputError(f"_eri must be one array over the {nao} basis functions, whole or packed")
    array = finite_array("_eri", eri)
    if np.iscomplexobj(array):
        raise InputError("_eri is complex: determinants need real integrals")
    if array.size == pairs * (pairs + 1) // 2:
        return None
    tensor = array.reshape((nao,) * 4) if array.size == nao**4 else unpack_pairs(array.reshape(pairs, pairs))
    acting = (tensor + tensor.transpose(2, 3, 0, 1)) / 2  # the two electrons are alike
    require_hermitian("_eri", acting, acting.transpose(1, 0, 3, 2))
    return None if np.allclose(tensor, acting.swapaxes(2, 3), rtol=0, atol=1e-11) else acting


def distinct_spins(space: OrbitalSpace) -> list[Array]:
    """The active orbitals (AOs, M) of each spin, or only one set if both spins share it."""
    return [space.active[0]] if np.array_equal(*space.active) else list(space.active)


def active_integrals(mf: scf.hf.SCF, space: OrbitalSpace, electrons: tuple[int, int]) -> Integrals:
    """In hartree. The core's densities D_σ enter through V_σ = J[D_α + D_β] − K[D_σ].

    The one-body part is C_σᵀ (h + V_σ) C_σ, and the constant is E_nuc + Σ_σ tr[(h + V_σ/2) D_σ].
    """
    with lib.with_omp_threads(1):  # threaded sums are not reproducible to the last bit
        hcore = np.broadcast_to(np.asarray(mf.get_hcore()), (2, *space.metric.shape))
        densities, potential = np.array([core @ core.T for core in space.core]), np.zeros(hcore.shape)
        has_eri = not is_density_fitted(mf) and mf._eri is not None
        full_eri = _without_real_symmetry(mf._eri, len(space.metric)) if has_eri else None
        if densities.any():
            coulomb, exchange = _coulomb_and_exchange(mf, full_eri, densities)
            potential = coulomb.sum(axis=0) - exchange
        constant = mf.energy_nuc() + np.vdot(hcore + potential / 2, densities)
        one_body = space.active.swapaxes(1, 2) @ (hcore + potential) @ space.active
        spins = distinct_spins(space)
        two_body: DenseInteraction | FactoredInteraction
        if is_density_fitted(mf):
            two_body = _fitted_interaction(mf, spins)
        elif full_eri is None:
            two_body = dense_interaction(mf.mol, mf._eri, spins)
        else:
            transform = partial(np.einsum, "pqrs,pi,qj,rk,sl->ijkl", full_eri, order="C", optimize=True)
            pairs = combinations_with_replacement(spins, 2)
            two_body = DenseInteraction(tuple(transform(a, a, b, b) for a, b in pairs))
    return Integrals((one_body + one_body.swapaxes(1, 2)) / 2, two_body, electrons, float(constant))


def _coulomb_and_exchange(mf: scf.hf.SCF, full_eri: Array | None, densities: Array) -> tuple[Array, Array]:
    """From the integrals that the active orbitals will have, however the mean field itself approximates them."""
    if full_eri is not None:
        return np.einsum("pqrs,xsr->xpq", full_eri, densities), np.einsum("psrq,xsr->xpq", full_eri, densities)
    if is_density_fitted(mf):
        return mf.with_df.get_jk(densities, hermi=1)
    if mf._eri is None:
        return scf.hf.get_jk(mf.mol, densities)
    return scf.hf.dot_eri_dm(np.asarray(mf._eri, dtype=float), densities, hermi=1)


def dense_interaction(molecule: gto.Mole, eri: Array | None, spins: list[Array]) -> DenseInteraction:
    """(pq|rs) for each pair of the `distinct_spins`, from the AO integrals `eri`, or else from the molecule's."""
    nao = len(spins[0])
    source = molecule.intor("int2e", aosym="s8") if eri is None else ao2mo.restore(8, np.asarray(eri, dtype=float), nao)
    tensors = []
    for left, right in combinations_with_replacement(spins, 2):
        packed = ao2mo.restore(4, ao2mo.incore.general(source.ravel(), (left, left, right, right)), left.shape[1])
        tensors.append(unpack_pairs((packed + packed.T) / 2 if left is right else packed))
    return DenseInteraction(tuple(tensors))


def _fitted_interaction(mf: scf.hf.SCF, spins: list[Array]) -> FactoredInteraction:
    blocks = [[spin.T @ unpack_last(block) @ spin for spin in spins] for block in mf.with_df.loop(blksize=64)]
    return FactoredInteraction(tuple(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
