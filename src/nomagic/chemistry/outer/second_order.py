"""The second-order energy of a state of an active space, from the orbitals outside it.

F is diagonal in core (i, j), active (t, u, v, w) and virtual (a, b) orbitals. The residual then parts into classes by
its holes in the core and its electrons in the virtuals, and m(τ) of `second_order` is their sum. Since

    exp(−τF/2) V Ψ = V(τ) exp(−τF/2) Ψ

where V(τ) has each integral scaled by its orbitals' levels, a class with two or more outer indices needs only the
two-particle density matrix of the damped state. The two classes with one outer index would need the three-particle
one. They are sums over pairs of determinants instead, in the active orbitals and a few outer ones at a time.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.ansatz import DeterminantAnsatz
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.ansatz.determinants.second_order.damping import FockOperator, graded_qr
from nomagic.ansatz.determinants.spin.projector import project_on_spin
from nomagic.ansatz.determinants.spin.rotations import SpinRotations
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.chemistry.active.densities import Densities, transform_orbitals
from nomagic.chemistry.outer.space import OuterSpace, two_hole_density
from nomagic.errors import InputError
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping
from nomagic.solver.distributed import distributed
from nomagic.solver.estimate.laplace import laplace_rule
from nomagic.solver.estimate.second_order import moments, second_order

IPEA, _LEAST_GAP = 0.25, 0.1  # hartree
_DENSITY_TOLERANCE, _PAIR_TOLERANCE = 2e-6, 1e-4  # of 1/F. The pairs cost more, and give less of the energy.
# Limits on τ times a difference of levels. The first is for an active level that lies among the outer ones, where
# rounding error would be magnified.
_LARGEST_INVERSION, _LARGEST_EXPONENT = 8.0, 100.0

_einsum = partial(np.einsum, optimize=True)


class SecondOrderEnergy:
    """E₂ = −∫ m(τ) dτ in hartree, for a `state` over the active orbitals from which the `space` was built."""

    def __init__(self, space: OuterSpace, state: DeterminantWavefunction, ipea: float) -> None:
        state = transform_orbitals(state, space.rotation.T)
        self._space, self._state, self._spins = space, state, (state.alpha, state.beta)
        self._core, self._active, self._virtual = np.split(space.levels, [space.ncore, space.ncore + space.ncas])
        self._electrons, density = sum(state.electrons), state.rdm1s().sum(axis=0)
        self._mean = self._active @ density.diagonal() - self._lowest(self._electrons)
        self._width = 2 * float(np.ptp(space.levels)) + 1
        # F puts a half-filled level midway between the cost of emptying it and the gain of filling it. The IPEA shift
        # parts the two, by ipea (2 − n)/2 and ipea n/2, here averaged over the active electrons and holes.
        unpaired = max(2 * self._electrons - np.vdot(density, density), 0.0)
        self._removal, self._addition = (
            ipea * unpaired / (2 * max(count, 1)) for count in (self._electrons, 2 * space.ncas - self._electrons)
        )

    def within(self) -> tuple[float, float]:
        """The state's energy without the core's, and the correction for what it lacks within the active space."""
        one_body, two_body = self._space.active_integrals
        ansatz, rows = self._build_ansatz(one_body, np.ascontiguousarray(two_body), 0)
        coefficients = self._state.coefficients
        energy = float(coefficients @ ansatz.bras(rows).elements(rows).hamiltonian @ coefficients)
        return energy, second_order(ansatz, rows, coefficients, energy).correction or 0.0

    def classes(self) -> dict[tuple[int, int], float]:
        """The energy of each class that exists, by its holes in the core and its electrons in the virtuals."""
        present = [
            (holes, outer)
            for holes in range(3 if len(self._core) else 1)
            for outer in range(3 if len(self._virtual) else 1)
            if 0 <= self._electrons + holes - outer <= 2 * len(self._active) and holes + outer
        ]
        energies = {key: self._from_pairs(key) for key in present if sum(key) == 1}
        if origins := {key: self._origin(*key) for key in present if sum(key) > 1}:
            times, shares = laplace_rule(min(gap for _, gap in origins.values()), self._width, _DENSITY_TOLERANCE)
            for time, share in zip(times, shares, strict=True):
                norms = self._norms(time)
                for key, (shift, _) in origins.items():
                    energies[key] = energies.get(key, 0.0) - float(share * np.exp(time * shift) * norms[key])
        return energies

    def _lowest(self, electrons: int) -> float:
        """The least F of so many active electrons."""
        return float(np.repeat(self._active, 2)[:electrons].sum())

    def _origin(self, holes: int, outer: int) -> tuple[float, float]:
        """How far above its lowest level F is measured from, and the class's least denominator.

        The origin is the mean of F in the state, as in CASPT2, less the IPEA shift. It stops smoothly short of the
        class's lowest level, so there are no intruder states.
        """
        gap = self._lowest(self._electrons + holes - outer) - self._lowest(self._electrons)
        gap += (outer and outer * self._virtual.min()) - (holes and holes * self._core.max())
        if gap < -_LEAST_GAP:
            raise InputError(
                f"PT2 needs the core below the virtual orbitals, and the active ones between them. Here the mean field "
                f"falls by {-gap:.2f} Ha when electrons leave the core or enter the virtuals: check the active space"
            )
        room, target = max(gap, _LEAST_GAP), self._mean - (2 - holes) * self._removal - (2 - outer) * self._addition
        shift = min(target, room / 2) + room / 4 * np.tanh(max(4 * target / room - 2, 0.0))
        return float(shift + gap - room), float(room - shift)

    def _norms(self, time: float) -> dict[tuple[int, int], float]:
        """m(τ) of the classes with two or more outer indices."""
        n, ncore, count = self._space.ncas, self._space.ncore, self._electrons
        fermi = np.repeat(self._active, 2)[count - 1 : count + 1].mean()
        holes, active, particles = (time * (fermi - levels) for levels in (self._core, self._active, self._virtual))
        least = max(particles.max(initial=-np.inf) - _LARGEST_INVERSION, -_LARGEST_EXPONENT)
        most = min(holes.min(initial=np.inf) + _LARGEST_INVERSION, _LARGEST_EXPONENT)
        active = active.clip(min(least, 0), max(most, 0))
        damped = _damp(self._state, active / 2)
        rdm1, rdm2 = Densities.from_rdm2(damped, damped.rdm2())
        norm = np.trace(rdm1) / count
        scale = np.outer(np.exp(np.r_[active, particles] / 2), np.exp(-np.r_[holes, active] / 2))
        integrals = self._space.two_body * scale
        integrals *= scale[:, :, None, None]
        return _class_norms(n, ncore, self._space.one_body * scale, integrals, norm, rdm1, rdm2)

    def _from_pairs(self, key: tuple[int, int]) -> float:
        """The energy of the class (1, 0) or (0, 1), from pairs of determinants."""
        n, space, in_core = self._space.ncas, self._space, bool(key[0])
        shift, gap = self._origin(*key)
        times, shares = laplace_rule(gap, self._width, _PAIR_TOLERANCE)
        if in_core:
            levels, linear = self._core, space.one_body[:n, : space.ncore].T
            cubic = space.two_body[:n, : space.ncore, :n, space.ncore :].swapaxes(0, 1)
        else:
            levels, linear = self._virtual, space.one_body[n:, space.ncore :]
            cubic = space.two_body[n:, space.ncore :, :n, space.ncore :]
        # A pair costs o²v³, with v padded to a multiple of 8.
        empty = n - self._state.beta.shape[2]
        tile = max(self._electrons // 2, 4) if in_core else -(-(3 * empty // 2 + 3) // 8) * 8 - empty
        total = 0.0
        for first in range(0, len(levels), tile):
            chosen = slice(first, first + tile)
            size = n + len(levels[chosen])
            one_body, tensor = np.zeros((size, size)), np.zeros((size,) * 4)
            one_body[n:, :n], tensor[n:, :n, :n, :n] = linear[chosen], cubic[chosen]
            tensor += tensor.transpose(1, 0, 2, 3)
            tensor += tensor.transpose(2, 3, 0, 1)
            filled = (size - n) * in_core
            ansatz, rows = self._build_ansatz(one_body + one_body.T, tensor, filled)
            together = np.r_[self._active, levels[chosen]]
            order = np.argsort(together, kind="stable")
            lowest = sum(together[order][: spin.shape[2] + filled].sum() for spin in self._spins)
            origin = self._lowest(self._electrons) + shift + 2 * together[n : n + filled].sum()
            vectors = np.eye(size)[:, order]
            fock = FockOperator(np.array([together[order]] * 2), np.array([vectors] * 2), origin - lowest)
            total -= shares @ moments(ansatz, rows, self._state.coefficients, 0.0, Damping(fock, times))
        return float(total)

    def _build_ansatz(self, one_body: Array, tensor: Array, filled: int) -> tuple[Assembly, Array]:
        """The state's projected ansatz and its rows, over the active orbitals and further ones, `filled` or empty."""
        state, size, n = self._state, len(one_body), self._space.ncas
        outer = np.broadcast_to(np.eye(size)[n : n + filled], (len(state), filled, size))
        padded = [np.pad(spin.swapaxes(1, 2), ((0, 0), (0, 0), (0, size - n))) for spin in self._spins]
        rows = np.concatenate([padded[0], outer, padded[1], outer], axis=1)
        counts = state.alpha.shape[2], state.beta.shape[2]
        electrons = counts[0] + filled, counts[1] + filled
        integrals = Integrals(np.array([one_body] * 2), DenseInteraction((tensor,)), electrons)
        multiplicity = state.multiplicity if isinstance(state, SpinProjectedWavefunction) else None
        determinants = DeterminantAnsatz(integrals, rows[0], multiplicity=multiplicity)
        ansatz = Assembly.of(determinants)
        if multiplicity:  # the outer orbitals add no spin, and so need no further spin rotations
            ansatz = project_on_spin(determinants, SpinRotations.onto(multiplicity, n, counts))
        return distributed(ansatz), rows.reshape(len(rows), -1)


def _damp(state: DeterminantWavefunction, exponents: Array) -> DeterminantWavefunction:
    """Each orbital scaled by the exponential of its exponent, with the lowest determinant left as it is."""
    logarithms = np.full(len(state), -np.repeat(exponents, 2)[: sum(state.electrons)].sum())
    coefficients, spins = state.coefficients.copy(), [state.alpha.copy(), state.beta.copy()]
    for spin in spins:
        for index, orbitals in enumerate(spin):
            rotation, triangle, order = graded_qr(np.exp(exponents)[:, None] * orbitals)
            orbitals[...] = rotation[:, : len(order)]
            sign, logarithm = np.linalg.slogdet(triangle[:, order.argsort()] if len(order) else triangle)
            coefficients[index] *= sign
            logarithms[index] += logarithm
    return replace(state, coefficients=coefficients * np.exp(logarithms), alpha=spins[0], beta=spins[1])


def _class_norms(
    n: int, ncore: int, one_body: Array, integrals: Array, norm: float, rdm1: Array, rdm2: Array
) -> dict[tuple[int, int], float]:
    """‖VΨ‖² for each class, from the norm and the spin-summed densities <t†u> and <t†v†wu> = rdm2[t, u, v, w]."""
    a, t_up, i, t = slice(n, None), slice(n), slice(ncore), slice(ncore, None)
    unit = np.eye(n)
    aibj, aibt, aitj = integrals[a, i, a, i], integrals[a, i, a, t], integrals[a, i, t_up, i]
    atbu, tiuj = integrals[a, t, a, t], integrals[t_up, i, t_up, i]
    holes = 2 * norm * unit - rdm1
    two_holes = two_hole_density(rdm1, rdm2, holes)
    # One hole and one electron outside: f + Σ J[t, u] E_tu keeps their spins alike, and K exchanges with the state.
    f = one_body[a, i].ravel()
    coulomb = integrals[a, i, t_up, t].reshape(len(f), n * n)
    exchange = integrals[a, t, t_up, i].transpose(0, 3, 2, 1).reshape(len(f), n * n)
    contracted = _einsum("tv,uw->tuvw", unit, rdm1)
    alike = (rdm2.transpose(1, 0, 2, 3) + contracted).reshape(n * n, n * n)
    swapped = (2 * contracted - rdm2.transpose(3, 0, 2, 1)).reshape(n * n, n * n)
    return {
        (2, 2): norm * (2 * np.vdot(aibj, aibj) - np.einsum("aibj,ajbi->", aibj, aibj)),
        (1, 2): np.vdot(aibt @ rdm1, 2 * aibt - aibt.transpose(2, 1, 0, 3)),
        (2, 1): np.vdot(_einsum("aitj,tu->aiuj", aitj, holes), 2 * aitj - aitj.transpose(0, 3, 2, 1)),
        (0, 2): np.vdot(_einsum("atbu,tvuw->avbw", atbu, rdm2), atbu) / 2,
        (2, 0): np.vdot(_einsum("tiuj,tvuw->viwj", tiuj, two_holes), tiuj) / 2,
        (1, 1): 2 * norm * f @ f
        + 2 * f @ (2 * coulomb - exchange) @ rdm1.ravel()
        + 2 * np.vdot(coulomb @ alike, coulomb - exchange)
        + np.vdot(exchange @ swapped, exchange),
    }
