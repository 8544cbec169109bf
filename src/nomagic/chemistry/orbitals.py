"""Which of a mean field's orbitals are frozen, which are active, and which start occupied."""

from numbers import Integral
from typing import Any

import numpy as np
from pyscf import scf

from nomagic.aliases import Array
from nomagic.ansatz.determinants.starts.given import occupied_orbitals
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.errors import InputError, warn
from nomagic.linalg import lowdin

# Integrals over a combination of AOs with overlap eigenvalue s carry a rounding error of ε/s².
DEPENDENT = 1e-7
_NEARLY_DEPENDENT = 1e-5


def split_orbitals(mf: scf.hf.SCF, frozen: object) -> tuple[OrbitalSpace, list[Array]]:
    """The space, and each spin's occupied active orbitals (AOs, electrons). `frozen` is as in PySCF's MP2.

    UHF freezes orbitals of each spin, as PySCF's UMP2 and UCCSD do. Otherwise both spins share the active ones.
    """
    metric, unrestricted = np.asarray(mf.get_ovlp()), np.ndim(mf.mo_coeff[0]) == 2
    orbitals = [np.asarray(spin) for spin in (mf.mo_coeff if unrestricted else [mf.mo_coeff] * 2)]
    if any(np.iscomplexobj(spin) or len(spin) != len(metric) for spin in orbitals) or mf.istype("GHF"):
        raise InputError("the mean field must be a molecular RHF, ROHF or UHF with real orbitals")
    occupied = occupied_orbitals(mf)
    kept = _active_masks(frozen, orbitals[0].shape[1], unrestricted)
    active = [spin[:, mask] for spin, mask in zip(orbitals, kept, strict=True)]
    core = [spin[:, filled & ~mask] for spin, filled, mask in zip(orbitals, occupied, kept, strict=True)]
    start = [spin[:, filled & mask] for spin, filled, mask in zip(orbitals, occupied, kept, strict=True)]
    if not any(spin.size for spin in start):
        raise InputError("no electrons are left once the frozen orbitals are taken out")
    if kept[0].all() and kept[1].all():
        active[1] = active[0]
    cleaned = [_drop_dependent(spin, metric) for spin in active]
    size = min(spin.shape[1] for spin in cleaned)
    smallest = np.linalg.eigvalsh(metric)[0]
    if smallest < _NEARLY_DEPENDENT:
        dropped = len(metric) - orbitals[0].shape[1] + active[0].shape[1] - size
        outcome = f"{dropped} of its {len(metric)} combinations are left out" if dropped else "all functions are kept"
        warn(f"the basis is nearly linearly dependent (least overlap eigenvalue {smallest:.1e}); {outcome}")
    if max(spin.shape[1] for spin in start) > size:
        raise InputError(f"the basis has only {size} independent orbitals, too few for the electrons")
    return OrbitalSpace(metric, np.array([spin[:, :size] for spin in cleaned]), (core[0], core[1])), start


def _active_masks(frozen: Any, size: int, unrestricted: bool) -> list[Array]:
    if frozen is None or isinstance(frozen, Integral):
        if not 0 <= int(frozen or 0) <= size:
            raise InputError(f"frozen must be from 0 to the {size} orbitals, not {frozen}")
        return [np.arange(size) >= int(frozen or 0)] * 2
    try:
        lists = list(frozen) if unrestricted and len(frozen) == 2 and np.ndim(frozen[0]) else [frozen] * 2
        valid = all(isinstance(index, Integral) and 0 <= int(index) < size for chosen in lists for index in chosen)
    except TypeError:
        valid = False
    if not valid:
        raise InputError(f"frozen must be a count, or a list of orbitals from 0 to {size - 1}, not {frozen!r}")
    masks = [~np.isin(np.arange(size), list(chosen)) for chosen in lists]
    if masks[0].sum() != masks[1].sum():
        raise InputError("frozen must leave the same number of alpha and beta orbitals")
    return masks


def _drop_dependent(orbitals: Array, metric: Array) -> Array:
    """Drop the combinations with huge AO coefficients, and make the rest orthonormal to the last digit."""
    lengths, directions = np.linalg.eigh(orbitals.T @ orbitals)
    if lengths[-1] > 1 / DEPENDENT:
        orbitals = orbitals @ directions[:, lengths < 1 / DEPENDENT]
    return lowdin(orbitals, orbitals.T @ metric @ orbitals)
