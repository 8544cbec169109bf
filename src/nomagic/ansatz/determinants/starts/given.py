"""Determinants that a user brings as a start."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import real_array
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.errors import InputError

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF

_DEPENDENT = 1e-7
_LEAST_OVERLAP = 0.5  # of a start's orbitals with the frozen core, and with the active space


class Determinants:
    """Slater determinants to start from.

    `alpha` (N, M, n_α) and `beta` (N, M, n_β) hold the occupied orbitals as columns, over a molecule's M AOs or the
    orbitals of given integrals. One determinant needs no first axis. The orbitals need not be orthonormal, and may be
    in any order. Those of a frozen core may be there or left out.

    A run solves for the coefficients afresh, so it begins at or below the state that any `coefficients` (N,) define.
    They put the determinants in order, the heaviest first.
    """

    def __init__(self, alpha: ArrayLike, beta: ArrayLike, coefficients: ArrayLike | None = None) -> None:
        self.alpha, self.beta = _stack("alpha", alpha), _stack("beta", beta)
        if self.alpha.shape[:2] != self.beta.shape[:2]:
            raise InputError(
                "alpha and beta must have the same numbers of determinants and basis functions, not "
                f"{self.alpha.shape[:2]} and {self.beta.shape[:2]}"
            )
        self.coefficients = None if coefficients is None else np.atleast_1d(real_array("coefficients", coefficients))
        if self.coefficients is not None and self.coefficients.shape != (len(self),):
            raise InputError(f"{len(self)} determinants need as many coefficients, not {self.coefficients.shape}")

    def __len__(self) -> int:
        return len(self.alpha)

    def __repr__(self) -> str:
        count, size, alpha = self.alpha.shape
        return f"<{count} Determinants of {alpha} + {self.beta.shape[2]} electrons in {size} basis functions>"


def occupied_orbitals(field: "SCF") -> list[Array]:
    """For each spin, a mask (MOs,) of which of a PySCF mean field's orbitals are filled."""
    occupations, unrestricted = np.asarray(field.mo_occ, dtype=float), np.ndim(field.mo_coeff[0]) == 2
    spins = list(occupations) if unrestricted else [occupations.clip(0, 1), (occupations - 1).clip(0, 1)]
    if not unrestricted and field.mol.spin < 0:
        spins.reverse()
    if all(np.allclose(spin, spin.round()) for spin in spins):
        return [spin > 0.5 for spin in spins]
    counts = getattr(field, "nelec", field.mol.nelec)  # fractional occupations: fill the fullest
    orders = [np.argsort(-spin, kind="stable") for spin in (spins if unrestricted else [occupations] * 2)]
    return [order.argsort() < count for order, count in zip(orders, counts, strict=True)]


def as_wavefunction(start: object, space: OrbitalSpace, electrons: int, has_atoms: bool) -> DeterminantWavefunction:
    """Any start for that many active `electrons`, with the frozen orbitals first. Its coefficients mean nothing."""
    if isinstance(start, list | tuple) and start:
        parts = [as_wavefunction(part, space, electrons, has_atoms) for part in start]
        if len({part.alpha.shape[1:] for part in parts}) > 1:
            raise InputError("the starting determinants do not all have the same numbers of alpha and beta electrons")
        alpha, beta = (np.concatenate([getattr(part, spin) for part in parts]) for spin in ("alpha", "beta"))
        return DeterminantWavefunction(np.ones(len(alpha)), alpha, beta, space.metric, space.shared_basis)
    if hasattr(start, "mo_coeff") and hasattr(start, "mo_occ"):
        start = _from_mean_field(start, space, has_atoms)
    if not isinstance(start, Determinants | DeterminantWavefunction):
        raise InputError(
            "the starting state is not made of determinants: give a result, its wavefunction, nomagic.Determinants "
            f"or a PySCF mean field, not a {type(start).__name__}"
        )
    spins, frozen = [start.alpha, start.beta], sum(core.shape[1] for core in space.core)
    size, count = start.alpha.shape[1], start.alpha.shape[2] + start.beta.shape[2]
    remove_core = isinstance(start, Determinants) and count == electrons
    if size != len(space.metric) or not (remove_core or count == electrons + frozen):
        raise InputError(
            f"the starting state has other numbers of orbitals or electrons than this system: {count} electrons in "
            f"{size} basis functions, against {electrons + frozen} in {len(space.metric)}"
        )
    if isinstance(start, DeterminantWavefunction):
        if all(_leads(core, orbitals, space.metric) for core, orbitals in zip(space.core, spins, strict=True)):
            return start
    elif start.coefficients is not None:
        spins = [orbitals[np.argsort(-abs(start.coefficients), kind="stable")] for orbitals in spins]
    rows = [
        _active_part(orbitals, active, 0 if remove_core else core.shape[1], space.metric)
        for orbitals, active, core in zip(spins, space.active, space.core, strict=True)
    ]
    return space.wavefunction(np.concatenate(rows, axis=1), rows[0].shape[1], np.ones(len(rows[0])))


def _stack(name: str, values: object) -> Array:
    array = real_array(name, values)
    if array.ndim not in (2, 3) or 0 in array.shape[:-1] or array.shape[-1] > array.shape[-2]:
        raise InputError(f"{name} must hold orbitals as columns, as (M, n) or (N, M, n) with n ≤ M, not {array.shape}")
    return array if array.ndim == 3 else array[None]


def _from_mean_field(field: "SCF", space: OrbitalSpace, has_atoms: bool) -> Determinants:
    if field.mo_coeff is None or field.mo_occ is None:
        raise InputError("the starting mean field has no orbitals yet: run it first")
    if field.istype("GHF"):
        raise InputError("the starting mean field must be RHF, ROHF or UHF: determinants keep their spins apart")
    metric = np.asarray(field.get_ovlp())
    if not has_atoms and (metric.shape != space.metric.shape or not np.allclose(metric, space.metric, atol=1e-8)):
        raise InputError(
            "the starting mean field is over other functions than these integrals: give its occupied orbitals, over "
            "those of the integrals, as nomagic.Determinants"
        )
    orbitals = field.mo_coeff if np.ndim(field.mo_coeff[0]) == 2 else [field.mo_coeff] * 2
    spins = zip(orbitals, occupied_orbitals(field), strict=True)
    return Determinants(*(np.asarray(matrix)[:, filled] for matrix, filled in spins))


def _leads(core: Array, orbitals: Array, metric: Array) -> bool:
    """Whether the first orbitals of each determinant are the core."""
    overlaps = core.T @ metric @ orbitals[:, :, : core.shape[1]]
    return overlaps.shape[2] == core.shape[1] and bool((abs(np.linalg.svdvals(overlaps) - 1) < 0.02).all())


def _active_part(orbitals: Array, active: Array, frozen: int, metric: Array) -> Array:
    """Orthonormal rows over `active`, for all but the `frozen` combinations of the `orbitals` that lie least in it."""
    lengths = np.sqrt((orbitals * (metric @ orbitals)).sum(axis=1, keepdims=True))
    orbitals = orbitals / np.maximum(lengths, 1e-150)
    norms, mixing = np.linalg.eigh(orbitals.swapaxes(1, 2) @ metric @ orbitals)
    if (faulty := np.flatnonzero((norms < _DEPENDENT**2).any(axis=1))).size:
        raise InputError(f"starting determinant {faulty[0]} is zero: its orbitals of one spin are linearly dependent")
    inside, overlaps, _ = np.linalg.svd(active.T @ metric @ orbitals @ (mixing / np.sqrt(norms[:, None])))
    count = orbitals.shape[2] - frozen
    if not 0 <= count <= active.shape[1] or (overlaps[:, :count] < _LEAST_OVERLAP).any():
        raise InputError("the starting state has electrons outside the active orbitals")
    if (overlaps[:, count:] > np.sqrt(1 - _LEAST_OVERLAP**2)).any():
        raise InputError("the starting state does not fill the frozen core")
    return inside[:, :, :count].swapaxes(1, 2)
