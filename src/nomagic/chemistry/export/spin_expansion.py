"""A spin-projected state as a plain sum of determinants.

The projector acts on spins alone. So it makes of a determinant a sum over all ways to hand its orbitals to the
two spins (Löwdin, Phys. Rev. 97, 1509). An orbital that both spins fill stays as it is, and the sum is exponential in
the number of the others. States here are over an orthonormal basis.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.spin.rotations import gauss_legendre, wigner_d, wigner_elements
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction

_NEGLIGIBLE = 1e-9  # as a coefficient, in a state of norm 1


class _Paired(NamedTuple):
    """A determinant in corresponding orbitals: alpha orbital i overlaps beta orbital i and no other."""

    coefficient: float
    orbitals: Array  # (electrons, M): alpha, then beta
    is_up: Array
    pair: Array  # i, for each orbital
    #: The sine of the angle to its partner, or 1 if it has none.
    openness: Array

    @property
    def open_shells(self) -> Array:
        return np.flatnonzero(self.openness * abs(self.coefficient) > _NEGLIGIBLE)

    def open_ups(self, two_sz: int) -> int:
        """How many of the open shells are alpha, in a determinant with N_α − N_β = `two_sz`."""
        return (len(self.open_shells) + two_sz) // 2


def expansion_size(state: DeterminantWavefunction) -> int:
    """The most determinants that `expand_projection` can give."""
    if not isinstance(state, SpinProjectedWavefunction):
        return len(state)
    determinants = _contributing_determinants(state)
    return sum(math.comb(len(det.open_shells), det.open_ups(state.excess)) for det in determinants)


def expand_projection(state: DeterminantWavefunction) -> DeterminantWavefunction:
    """Exactly the same state, as a sum without a projector."""
    if not isinstance(state, SpinProjectedWavefunction):
        return state
    terms = []
    for det in _contributing_determinants(state):
        shells = det.open_shells
        ups = np.array([np.isin(shells, chosen) for chosen in combinations(shells, det.open_ups(state.excess))])
        is_up = np.tile(det.is_up, (len(ups), 1))
        is_up[:, shells] = ups
        factors, alpha, beta = _determinants(det.orbitals, is_up)
        terms.append((det.coefficient * factors * _projector_column(state, det.is_up[shells], ups), alpha, beta))
    coefficients, alpha, beta = map(np.concatenate, zip(*terms, strict=True))
    kept = abs(coefficients) > _NEGLIGIBLE
    return DeterminantWavefunction(coefficients[kept], alpha[kept], beta[kept], state.metric)


def sample_terms(state: DeterminantWavefunction, count: int) -> tuple[Array, Array]:
    """The alpha and beta orbitals of about `count` random terms of the expansion, which favour the large ones."""
    if not isinstance(state, SpinProjectedWavefunction):
        return state.alpha, state.beta
    rng, determinants, terms = np.random.default_rng(0), _contributing_determinants(state), []
    weights = np.sqrt([abs(det.coefficient) for det in determinants])
    for det, share in zip(determinants, np.ceil(count * weights / weights.sum()).astype(int), strict=True):
        # The orbitals with the highest scores become alpha. A nearly closed pair gets one far above and one far below,
        # and a common shift makes most pairs keep their spins together, or swap them together.
        parting = rng.normal(size=(share, len(det.pair)))[:, det.pair] + 2 * rng.normal(size=(share, 1))
        scores = np.where(det.is_up, parting, -parting) / (det.openness + _NEGLIGIBLE) + rng.normal(size=parting.shape)
        is_up = (-scores).argsort().argsort() < state.electrons[0]
        terms.append(_determinants(det.orbitals, np.unique(is_up, axis=0))[1:])
    alpha, beta = map(np.concatenate, zip(*terms, strict=True))
    return alpha, beta


def _contributing_determinants(state: SpinProjectedWavefunction) -> list[_Paired]:
    """The determinants that have enough open shells for the state's multiplicity."""
    determinants = map(_pair_orbitals, state.coefficients, state.alpha, state.beta)
    return [det for det in determinants if len(det.open_shells) >= state.multiplicity - 1]


def _pair_orbitals(coefficient: float, alpha: Array, beta: Array) -> _Paired:
    left, cosines, right = np.linalg.svd(alpha.T @ beta)
    alpha, beta, pairs = alpha @ left, beta @ right.T, len(cosines)
    pair = np.r_[: len(left), : len(right)]
    sines = np.ones(max(len(left), len(right)))
    sines[:pairs] = np.linalg.norm(alpha[:, :pairs] - cosines * beta[:, :pairs], axis=0)
    sign = np.linalg.det(left) * np.linalg.det(right)
    is_up = np.arange(len(pair)) < len(left)
    return _Paired(sign * coefficient, np.vstack([alpha.T, beta.T]), is_up, pair, sines[pair])


def _determinants(orbitals: Array, is_up: Array) -> tuple[Array, Array, Array]:
    """The product of `orbitals` with each row's spins, as a factor times orthonormal alpha and beta orbitals."""
    swaps = (np.cumsum(~is_up, axis=1) * is_up).sum(axis=1)  # to bring the alpha ones to the front
    in_order = orbitals[np.argsort(~is_up, kind="stable")].mT
    alpha, beta = (np.linalg.qr(spin) for spin in np.split(in_order, [is_up[0].sum()], axis=2))
    return (-1.0) ** swaps * np.linalg.det(alpha.R) * np.linalg.det(beta.R), alpha.Q, beta.Q


def _projector_column(state: SpinProjectedWavefunction, before: Array, after: Array) -> Array:
    """<after|P|before>, for products of spins given by which are up. P is an integral over rotations about y."""
    angles, weights = gauss_legendre(len(before))
    of_multiplet = wigner_elements(state.multiplicity, angles, [state.excess], 2 * before.sum() - len(before))[:, 0]
    of_spins = wigner_d(2, angles)[:, 1 - after, 1 - before].prod(axis=2)
    return state.multiplicity / 2 * (weights * of_multiplet) @ of_spins
