"""Analytic nuclear gradients.

A relaxed state is stationary under every rotation of the active orbitals, as a CASCI state is, so PySCF's formulas
apply to its density matrices: CASSCF's if nothing is frozen, and CASCI's, with the mean field's response, if a core is.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import mcscf, scf
from pyscf.grad import casci, casscf

from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.integrals import fitted, has_own_repulsion, has_standard_core, plain_field
from nomagic.errors import InputError


def require_gradient_support(field: Any, space: OrbitalSpace) -> None:
    molecule, frozen = field.mol, space.core[0].shape[1]
    if fitted(field):
        cause = "density fitting"
    elif has_own_repulsion(field) or not has_standard_core(field):
        cause = "a Hamiltonian of your own (get_hcore, _eri, energy_nuc, or embedding)"
    elif molecule._pseudo:
        cause = "a GTH pseudopotential"
    elif frozen + space.active.shape[2] != molecule.nao:
        cause = "frozen virtual orbitals or a linearly dependent basis"
    elif frozen + space.core[1].shape[1] and not (
        molecule.spin == 0
        and field.converged
        and "sigma" not in dir(field)  # smearing
        and np.isin(field.mo_occ, (0, 2)).all()
        and field.istype("RHF")
        and not field.istype("ROHF")
        and not isinstance(field, scf.hf.KohnShamDFT)
        and not hasattr(field, "with_df")
    ):
        cause = "a frozen core, unless it is that of a converged closed-shell RHF without smearing"
    else:
        return
    raise InputError(f"nuclear gradients are not available with {cause}")


def nuclear_gradient(field: Any, space: OrbitalSpace, wavefunction: DeterminantWavefunction) -> Array:
    """(atoms, 3), in hartree per bohr."""
    frozen = space.core[0].shape[1]
    field = _with_core_first(field, space.core[0]) if frozen else plain_field(field)
    active = field.mo_coeff[:, frozen:] if frozen else space.active[0]
    densities = wavefunction.rdm1s(active).sum(axis=0), wavefunction.rdm2(active)
    electrons = tuple(count - frozen for count in wavefunction.electrons)
    cas = (mcscf.casci.CASCI if frozen else mcscf.mc1step.CASSCF)(field, active.shape[1], electrons, frozen)
    cas.mo_coeff, cas.ci, cas.converged, cas.verbose = np.hstack([space.core[0], active]), np.zeros(1), True, 0
    cas.fcisolver = SimpleNamespace(make_rdm12=lambda *_: densities, nroots=1)
    derivatives = (casci if frozen else casscf).Gradients(cas)
    return derivatives.grad_elec(cas.mo_coeff, cas.ci) + derivatives.grad_nuc()


def _with_core_first(field: Any, core: Array) -> Any:
    """PySCF's response takes the mean field's orbitals to be the core, the other filled ones, and the empty ones."""
    is_core = np.square(core.T @ field.get_ovlp() @ field.mo_coeff).sum(axis=0) > 0.5
    order, ordered = np.argsort(-field.mo_occ - is_core, kind="stable"), field.copy()
    for name in ("mo_coeff", "mo_occ", "mo_energy"):
        setattr(ordered, name, np.asarray(getattr(field, name))[..., order])
    return ordered
