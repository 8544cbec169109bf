"""What must hold of a PySCF mean field for its Hamiltonian to be the one that is solved."""

import re
from collections.abc import Iterable

import numpy as np
from pyscf import gto, scf

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import finite_array, require_hermitian
from nomagic.chemistry.integrals import is_density_fitted
from nomagic.errors import InputError, warn
from nomagic.linalg import orthogonaliser

# Of the bare nucleus's 1s energy. Bases for all electrons reach over 0.9 up to krypton, and over 0.65 beyond it, where
# they are contracted for a relativistic Hamiltonian.
_LEAST_CORE_LIGHT, _LEAST_CORE_HEAVY = 0.7, 0.5
_NOT_FOR_EXCHANGE = re.compile(
    r".*(?<!k)jfit|.*(?<!jk)(cfit|mp2fit|ri|rifit)|weigend(etb)?|ahlrichs|demon|def2universalj"
)


def require_supported(mf: scf.hf.SCF) -> None:
    """Refuse all but a molecular RHF, ROHF or UHF (or Kohn-Sham) object without a self-consistent solvent."""
    if {"cell", "with_solvent"} & set(dir(mf)):
        raise InputError("periodic systems and self-consistent solvent models are not supported")
    if not hasattr(mf, "istype"):
        advice = "set mc.fcisolver = nomagic.FCISolver(...)" if hasattr(mf, "fcisolver") else "give its mean field"
        raise InputError(f"a {type(mf).__name__} is no mean field: {advice}")
    if mf.istype("GHF") or mf.istype("DHF"):
        raise InputError("the mean field must be a molecular RHF, ROHF or UHF with real orbitals")


def require_consistent(mf: scf.hf.SCF) -> None:
    """Refuse a finished mean field whose core Hamiltonian is not real and symmetric, or whose orbitals are stale."""
    hcore = finite_array("the core Hamiltonian", mf.get_hcore())
    if np.iscomplexobj(hcore):
        raise InputError("the core Hamiltonian is complex: determinants need real integrals")
    require_hermitian("the core Hamiltonian", hcore, hcore.swapaxes(-1, -2))
    if not has_orthonormal_orbitals(mf):
        raise InputError(
            "the mean field's orbitals are not orthonormal in its present overlap, as happens when the molecule "
            "changes after it has run: run the mean field again"
        )
    if mf.mol.natm and mf.mol.nao == len(mf.get_ovlp()) and "get_hcore" not in vars(mf):
        require_core_functions(mf.mol)
    if is_density_fitted(mf):
        chosen = mf.with_df.auxbasis or getattr(mf.with_df.auxmol, "basis", None)
        warn_about_fitting(chosen.values() if isinstance(chosen, dict) else [chosen])


def has_orthonormal_orbitals(mf: scf.hf.SCF) -> bool:
    metric, orbitals = np.asarray(mf.get_ovlp()), mf.mo_coeff
    for spin in map(np.asarray, orbitals if np.ndim(orbitals[0]) == 2 else [orbitals]):
        if len(spin) != len(metric):
            return False
        allowed = 1e-6 + 1e-13 * np.square(abs(spin)).sum(axis=0).max()  # large coefficients bring their rounding
        if abs(spin.conj().T @ metric @ spin - np.eye(spin.shape[1])).max() > allowed:
            return False
    return True


def require_core_functions(molecule: gto.Mole) -> None:
    """Refuse an atom that has all its electrons, in a basis that was made for its valence ones."""
    for atom in {molecule.atom_symbol(atom): atom for atom in range(molecule.natm)}.values():
        charge, shells = molecule.atom_charge(atom), molecule.atom_shell_ids(atom)
        labels = {molecule.atom_symbol(atom), molecule.atom_pure_symbol(atom)}
        if charge <= 2 or molecule.atom_nelec_core(atom) or labels & set(molecule._ecp | molecule._pseudo):
            continue
        if len(shells) and _core_share(molecule, atom) < (_LEAST_CORE_LIGHT if charge <= 36 else _LEAST_CORE_HEAVY):
            raise InputError(
                f"the basis of {molecule.atom_pure_symbol(atom)} cannot hold its 1s electrons, so it is a valence "
                "basis: name its core potential (--ecp, or mol.ecp in PySCF)"
            )


def _core_share(molecule: gto.Mole, atom: int) -> float:
    """The lowest level of the bare nucleus in the atom's functions, over the exact −Z²/2."""
    shells = molecule.atom_shell_ids(atom)
    span, charge = (shells[0], shells[-1] + 1) * 2, molecule.atom_charge(atom)
    with molecule.with_rinv_origin(molecule.atom_coord(atom)):
        overlap, kinetic, inverse = (
            molecule.intor(f"int1e_{name}", shls_slice=span) for name in ("ovlp", "kin", "rinv")
        )
    basis = orthogonaliser(overlap)
    return float(np.linalg.eigvalsh(basis.T @ (kinetic - charge * inverse) @ basis)[0] / (-(charge**2) / 2))


def warn_about_fitting(names: Iterable[object]) -> None:
    for name in names:
        if isinstance(name, str) and _NOT_FOR_EXCHANGE.fullmatch(re.sub(r"[^a-z0-9]", "", name.lower())):
            warn(
                f"the fitting basis {name} is not made for exchange, which can cost millihartrees: choose a JK "
                "one as the auxbasis, such as def2-universal-jkfit"
            )
            return


def require_same_energy(mf: scf.hf.SCF, densities: Array, energy: float) -> None:
    """Whatever a Hartree-Fock object adds to its energy beyond its integrals shows in that of its determinant."""
    approximate = "with_df" in dir(mf) and mf.with_df and not is_density_fitted(mf)
    if isinstance(mf, scf.hf.KohnShamDFT) or approximate:  # these give only orbitals
        return
    by_spin = mf.istype("UHF") or mf.istype("ROHF")
    theirs = float(mf.energy_tot(densities if by_spin else densities.sum(axis=0)))
    if abs(theirs - energy) > 1e-6 + 1e-9 * abs(energy):
        raise InputError(
            f"the mean field has a term that is not in its integrals, such as a dispersion correction or a get_veff of "
            f"your own: its determinant has the energy {theirs:.8f} there, and {energy:.8f} from get_hcore and _eri"
        )
