"""Single determinants, many at a time: descent to a minimum, and the nearest other occupations."""

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.kernels.rows import OrbitalRows
from nomagic.solver.optimise.lbfgs import Minimizer, Preconditioner

_LEAST_GAP = 0.15  # for the preconditioner, in units of the energy scale
_MOST_STEPS = 100
_REFRESH = 5  # steps between preconditioners, after the first few. One costs as much as several steps.
_PAIRED = 0.8  # the least overlap of an alpha orbital with its beta partner
_FRONTIER = 6, 14  # the occupied and the virtual orbitals of each spin among which an electron may move


class Determinant(NamedTuple):
    """One unrestricted determinant over orthonormal orbitals, with its energy <H>."""

    energy: float
    alpha: Array  # (n_α, M): orthonormal rows
    beta: Array

    @property
    def orbitals(self) -> Array:
        return np.concatenate([self.alpha, self.beta])

    @property
    def electrons(self) -> tuple[int, int]:
        return len(self.alpha), len(self.beta)

    @property
    def contamination(self) -> float:
        """<S²> − S_z(S_z + 1), if both spins share one basis."""
        return max(min(self.electrons) - float(np.square(self.alpha @ self.beta.T).sum()), 0.0)

    @property
    def unpaired(self) -> int:
        """The electrons without a partner of the other spin in much the same orbital."""
        return sum(self.electrons) - 2 * int(np.count_nonzero(np.linalg.svdvals(self.alpha @ self.beta.T) > _PAIRED))

    @property
    def spin_square(self) -> float:
        spin = abs(len(self.alpha) - len(self.beta)) / 2
        return spin * (spin + 1) + self.contamination

    def excite(self, spin: int, filled: Array, hole: int, particle: Array, cost: float) -> "Determinant":
        """With row `hole` of that spin's `filled` orbitals replaced by the orbital `particle`, at that energy cost."""
        rows = np.vstack([np.delete(filled, hole, axis=0), particle])
        return Determinant(self.energy + float(cost), *((self.alpha, rows) if spin else (rows, self.beta)))


by_energy = attrgetter("energy")


def evaluate(integrals: Integrals, orbitals: Array) -> list[Determinant]:
    """The determinants `orbitals` (B, electrons, M), made orthonormal, with their energies."""
    orbitals = OrbitalRows(integrals.size, integrals.electrons).normalize(orbitals)
    return _to_determinants(integrals.mean_fields(orbitals)[1], orbitals, integrals.electrons[0])


def descend(
    integrals: Integrals, scale: float, starts: Array, tolerance: float, push: float = 0.0
) -> list[Determinant]:
    """A minimum for each of the `starts` (B, electrons, M), the lowest first.

    Each ends when three steps in a row gain less than `tolerance` times the scale. A symmetric determinant is
    stationary even when it is unstable, so each is first moved by `push` radians, mostly across its smallest gaps.
    """
    rows, count = OrbitalRows(integrals.size, integrals.electrons), len(starts)
    spins = slice(0, integrals.electrons[0]), slice(integrals.electrons[0], None)
    latest = np.empty((count, 2, integrals.size, integrals.size))

    def objective(components: Array) -> tuple[Array, Array]:
        orbitals = rows.orbitals(components)
        latest[...], energies = integrals.mean_fields(orbitals)
        slopes = np.concatenate([orbitals[:, block] @ latest[:, spin] for spin, block in enumerate(spins)], axis=1)
        return energies, rows.tangent(components, 2 * slopes.reshape(count, -1))

    def preconditioner(around: Array) -> Preconditioner:
        levels = [semicanonical(rows.orbitals(around)[:, block], latest[:, spin]) for spin, block in enumerate(spins)]
        return partial(precondition, levels)

    def precondition(levels: list[tuple[Array, Array, Array, Array]], components: Array, gradient: Array) -> Array:
        steps = []
        for block, (low, filled, high, empty) in zip(spins, levels, strict=True):
            mixing, slopes = filled @ rows.orbitals(components)[:, block].mT, rows.orbitals(gradient)[:, block]
            gaps = np.maximum(high[:, None, :] - low[:, :, None], _LEAST_GAP * scale)
            steps.append(mixing.mT @ (mixing @ slopes @ empty.mT / (2 * gaps)) @ empty)
        return np.concatenate(steps, axis=1).reshape(count, -1)

    components = rows.normalize(starts.reshape(count, -1))
    if push:
        objective(components)
        noise = np.random.default_rng(0).standard_normal(components.shape)
        inverse_hessian = preconditioner(components)
        noise = inverse_hessian(components, inverse_hessian(components, noise))
        components = rows.normalize(components + push * noise / (np.linalg.norm(noise, axis=1)[:, None] + 1e-100))
    minimizer, idle = Minimizer(rows, objective, components, memory=10), np.zeros(count)
    for step in range(_MOST_STEPS):
        if step < _REFRESH or step % _REFRESH == 0:
            current = preconditioner(minimizer.components)
        before = minimizer.values.copy()
        moved = minimizer.advance(current)
        idle = np.where(before - minimizer.values < tolerance * scale, idle + moved, 0)
        if ((idle >= 3) | minimizer.stalled).all():
            break
    minima = _to_determinants(minimizer.values, rows.orbitals(minimizer.components), integrals.electrons[0])
    return sorted(minima, key=by_energy)


def semicanonical(occupied: Array, fock: Array) -> tuple[Array, Array, Array, Array]:
    """Levels and orbitals (as rows) within the `occupied` rows (..., n, M), then within the rest. Both ascend."""
    count = occupied.shape[-2]
    basis = np.linalg.qr(occupied.mT, mode="complete")[0].mT
    parts = []
    for block in (basis[..., :count, :], basis[..., count:, :]):
        levels, vectors = np.linalg.eigh(block @ fock @ block.mT)
        parts += [levels, vectors.mT @ block]
    return parts[0], parts[1], parts[2], parts[3]


def other_occupations(integrals: Integrals, determinant: Determinant) -> list[Determinant]:
    """Each move of one electron near the Fermi level, with the orbitals held fixed. The lowest comes first."""
    fock, _ = integrals.fock(determinant.orbitals)
    moved = []
    for spin, occupied in enumerate(determinant[1:]):
        low, filled, high, empty = semicanonical(occupied, fock[spin])
        holes, empty = np.arange(len(low))[-_FRONTIER[0] :], empty[: _FRONTIER[1]]
        if not len(holes):
            continue
        attractions = hole_potentials(integrals, filled[holes], spin)
        costs = high[: len(empty)] - low[holes, None] - ((empty @ attractions) * empty).sum(axis=2)
        for (hole, particle), cost in np.ndenumerate(costs):
            moved.append(determinant.excite(spin, filled, int(holes[hole]), empty[particle], cost))
    return sorted(moved, key=by_energy)


def hole_potentials(integrals: Integrals, holes: Array, spin: int) -> Array:
    """(holes, M, M): J − K of each of the orbitals `holes` (holes, M), as an electron of the same spin feels it."""
    spins = holes[:, None], holes[:, None][:, :0]
    return integrals.two_body.potential(*(spins[::-1] if spin else spins))[:, spin]


def _to_determinants(energies: Array, orbitals: Array, alpha: int) -> list[Determinant]:
    return list(map(Determinant, energies.tolist(), orbitals[:, :alpha], orbitals[:, alpha:]))
