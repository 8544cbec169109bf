"""The generalised Fock operator F of a state, and exp(−τF) acting on a determinant with its singles and doubles."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.frames import Frames
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.solver.capabilities import MeanField

#: In units of the energy scale. Levels of F under it are nearly degenerate with the lowest, as those of magnetic
#: orbitals are. Their true cost is not, so 1/F levels off there.
LEAST_GAP = 0.2
# exp(−τF) scales core orbitals beyond what rounding allows. With these limits on the exponent, a hole in a level that
# lies deeper weighs 1e-7 instead of less.
_EXPONENTS = -30.0, 16.0
_DYNAMIC = 0.05  # of a spin orbital's occupation


class FockOperator(NamedTuple):
    """F, less its lowest level for the determinants' spin counts, less `shift`."""

    levels: Array  # (2, M), ascending
    orbitals: Array  # (2, M, M), as columns
    shift: float = 0.0


def generalised_fock(integrals: Integrals, densities: Array, scale: float, multiplicity: int | None) -> MeanField:
    """For a state with the spin `densities` (2, M, M). Only their sum counts, if H acts alike on both spins.

    The level 0 is the lowest that the `multiplicity` allows.
    """
    densities = (densities + densities.swapaxes(1, 2)) / 2
    occupations, natural = np.linalg.eigh((densities + densities[::-1]) / 2 if integrals.spin_free else densities)
    weighted = (natural * np.sqrt(occupations.clip(0))[:, None]).swapaxes(1, 2)
    levels, orbitals = np.linalg.eigh(integrals.one_body + integrals.two_body.potential(weighted[:1], weighted[1:])[0])
    counts, total = integrals.electrons, sum(integrals.electrons)
    aligned = counts if multiplicity is None else ((total + multiplicity) // 2, (total - multiplicity + 1) // 2)
    lowest, shifted = (
        sum(energies[:n].sum() for energies, n in zip(levels, filled, strict=True)) for filled in (counts, aligned)
    )
    gaps = [energies[n] - energies[n - 1] for energies, n in zip(levels, aligned, strict=True) if 0 < n < len(energies)]
    gap, shift = float(min(gaps, default=scale)), float(shifted - lowest)
    # The parts of a lower spin grow as exp(τ shift) before the projector cancels them, which limits τ.
    least = max(LEAST_GAP * scale, shift / 2)
    ground = None
    if gap >= least and sorted(aligned) == sorted(counts):
        ground = np.concatenate([columns[:, :n].T for columns, n in zip(orbitals, counts, strict=True)]).reshape(1, -1)
    width = max(2 * float(np.ptp(levels)), 4 * max(gap, least))
    level = max(_state_level(levels, (orbitals.mT @ natural) ** 2, occupations, counts) - shift, 0.0)
    return MeanField(FockOperator(levels, orbitals, shift), max(gap, least), width, ground, level)


def _fermi_level(levels: Array, count: int) -> float:
    return (levels[max(count - 1, 0)] + levels[min(count, len(levels) - 1)]) / 2


def _state_level(levels: Array, shares: Array, occupations: Array, counts: tuple[int, int]) -> float:
    """Of F, above its lowest, with the natural `occupations` rid of the little that dynamic correlation moves."""
    cleaned = ((occupations - _DYNAMIC) / (1 - 2 * _DYNAMIC)).clip(0, 1)
    total = 0.0
    for energies, filled, count in zip(levels, shares @ cleaned[..., None], counts, strict=True):
        total += (energies - _fermi_level(energies, count)) @ (filled[:, 0] - (np.arange(len(energies)) < count))
    return float(total)


def damp_frame(frame: Frames, electrons: tuple[int, int], fock: FockOperator, time: float) -> Frames:
    """exp(−time F) on the vector of one frame, as a frame again.

    The scaled occupied orbitals are made orthonormal. In that new basis the operator is a block triangular matrix
    [R, R_ov; 0, R_vv], which acts as a ket's overlaps do in `residual_pairs`.
    """
    size, basis = frame.basis.shape[-1], np.empty_like(frame.basis)
    holes, particles, amplitudes, weight = [], [], [], np.exp(time * fock.shift)
    for spin, count in enumerate(electrons):
        levels, orbitals = fock.levels[spin], fock.orbitals[spin]
        exponents = np.clip(time * (_fermi_level(levels, count) - levels), *_EXPONENTS)
        scaled = np.exp(exponents)[:, None] * (frame.basis[0, spin] @ orbitals).T
        rotation, triangle, order = graded_qr(scaled[:, :count])
        basis[0, spin], moved = (orbitals @ rotation).T, rotation.T @ scaled[:, count:]
        inverse = np.linalg.inv(triangle)[order.argsort()]
        sign = np.linalg.det(np.eye(count)[order])
        weight *= sign * np.prod(triangle.diagonal() / np.exp(exponents[:count]))
        holes.append(np.ascontiguousarray(inverse.T))
        particles.append(moved[count:])
        amplitudes.append((inverse @ moved[:count]).ravel())

    def transform(rows: Array) -> Array:
        """Along the first axis, which runs over the singles."""
        result, start = np.empty(rows.shape), 0
        for count, left, right in zip(electrons, holes, particles, strict=True):
            singles, rest = slice(start, start + count * (size - count)), rows.shape[1]
            half = (left @ rows[singles].reshape(count, (size - count) * rest)).reshape(count, size - count, rest)
            np.matmul(right, half, out=result[singles].reshape(half.shape))
            start = singles.stop
        return result

    z, coupling = np.concatenate(amplitudes), frame.coupling[0]
    g = frame.fock[0] + coupling @ z
    energy, doubles = frame.energy + (frame.fock[0] + g) @ z / 2, transform(transform(coupling).T)
    doubles *= weight
    return Frames(basis, weight * energy, weight * transform(g[:, None]).reshape(1, -1), doubles[None])


def graded_qr(columns: Array) -> tuple[Array, Array, Array]:
    """A complete Q, R and the column order. Pivoting keeps the small rows accurate, provided that they come last."""
    size, count = columns.shape
    if not count:
        return np.eye(size), np.eye(0), np.arange(0)
    packed, order, reflectors, *_ = lapack.dgeqp3(columns)
    rotation = lapack.dorgqr(np.pad(packed, ((0, 0), (0, size - count))), reflectors)[0]
    return rotation, np.triu(packed[:count]), order - 1
