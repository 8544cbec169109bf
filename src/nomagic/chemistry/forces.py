"""Analytic nuclear gradients.

A relaxed state is stationary under every rotation of the active orbitals, as a CASCI state is, so PySCF's formulas
apply to its density matrices: CASSCF's if nothing is frozen, and CASCI's, with the mean field's response, if a core is.
"""

from types import SimpleNamespace

import numpy as np
from pyscf import mcscf, scf
from pyscf.grad import casci, casscf

from nomagic.aliases import Array
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.chemistry.integrals import has_custom_eri, has_standard_hcore, is_density_fitted, standard_mean_field
from nomagic.errors import InputError


def require_gradient_support(mf: scf.hf.SCF, space: OrbitalSpace) -> None:
    molecule, ncore = mf.mol, space.core[0].shape[1]
    if is_density_fitted(mf):
        cause = "density fitting"
    elif has_custom_eri(mf) or not has_standard_hcore(mf):
        cause = "a Hamiltonian of your own (get_hcore, _eri, energy_nuc, or embedding)"
    elif molecule._pseudo:
        cause = "a GTH pseudopotential"
    elif ncore + space.active.shape[2] != molecule.nao:
        cause = "frozen virtual orbitals or a linearly dependent basis"
    elif ncore + space.core[1].shape[1] and not (
        molecule.spin == 0
        and mf.converged
        and "sigma" not in dir(mf)  # smearing
        and np.isin(mf.mo_occ, (0, 2)).all()
        and mf.istype("RHF")
        and not mf.istype("ROHF")
        and not isinstance(mf, scf.hf.KohnShamDFT)
        and not hasattr(mf, "with_df")
    ):
        cause = "a frozen core, unless it is that of a converged closed-shell RHF without smearing"
    else:
        return
    raise InputError(f"nuclear gradients are not available with {cause}")


def nuclear_gradient(mf: scf.hf.SCF, space: OrbitalSpace, wavefunction: DeterminantWavefunction) -> Array:
    """(atoms, 3): ∂E/∂R of a relaxed state, in hartree per bohr."""
    ncore = space.core[0].shape[1]
    mf = _put_core_first(mf, space.core[0]) if ncore else standard_mean_field(mf)
    active = mf.mo_coeff[:, ncore:] if ncore else space.active[0]
    densities = wavefunction.rdm1s(active).sum(axis=0), wavefunction.rdm2(active)
    nelecas = tuple(count - ncore for count in wavefunction.electrons)
    mc = (mcscf.casci.CASCI if ncore else mcscf.mc1step.CASSCF)(mf, active.shape[1], nelecas, ncore)
    mc.mo_coeff, mc.ci, mc.converged, mc.verbose = np.hstack([space.core[0], active]), np.zeros(1), True, 0
    mc.fcisolver = SimpleNamespace(make_rdm12=lambda *_: densities, nroots=1)
    derivatives = (casci if ncore else casscf).Gradients(mc)
    return derivatives.grad_elec(mc.mo_coeff, mc.ci) + derivatives.grad_nuc()


def _put_core_first(mf: scf.hf.SCF, core: Array) -> scf.hf.SCF:
    """PySCF's response takes the mean field's orbitals to be the core, the other filled ones, and the empty ones."""
    is_core = np.square(core.T @ mf.get_ovlp() @ mf.mo_coeff).sum(axis=0) > 0.5
    order, names = np.argsort(-mf.mo_occ - is_core, kind="stable"), ("mo_coeff", "mo_occ", "mo_energy")
    return mf.copy().set(**{name: np.asarray(getattr(mf, name))[..., order] for name in names})
