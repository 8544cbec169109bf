"""What guides the walkers: a result's determinants, the spin to give the walkers, and the walker to start from."""

from dataclasses import dataclass, replace

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.spin.rotations import most_unpaired
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.chemistry.saved import saved_active_state, spin_free_integrals
from nomagic.errors import InputError
from nomagic.io.afqmc import cholesky_factors
from nomagic.monte_carlo.mixed import MixedElements
from nomagic.results.state import Result

_NEARLY_PURE = 0.9  # the weight of one spin in a state
_CHOLESKY_TOLERANCE = 1e-5  # hartree. It shapes only the propagator, not the local energy.
_STARTS, _ASCENTS = 16, 40


@dataclass(frozen=True, eq=False)
class Guide:
    """Ψ = Σ_k c_k D_k over the M active orbitals, with n_α ≥ n_β. Walkers have S = S_z."""

    integrals: Integrals
    coefficients: Array  # (K,)
    rows: Array  # (K, electrons, M)
    multiplicity: int
    density: Array  # (M, M), of both spins
    factors: Array  # (rank, M, M), for the propagator
    energy: float  # variational, in the result's unit

    @classmethod
    def of(cls, result: Result) -> "Guide":
        state, integrals = saved_active_state(result), spin_free_integrals(result)
        spins = sorted((state.alpha.mT, state.beta.mT), key=lambda rows: -rows.shape[1])
        integrals = replace(integrals, electrons=(spins[0].shape[1], spins[1].shape[1]))
        density = result.wavefunction.rdm1s(result.problem.arrays["active_orbitals"][0]).sum(axis=0)
        factors = cholesky_factors(integrals, _CHOLESKY_TOLERANCE if result.unit == "hartree" else 1e-11)
        multiplicity = _choose_multiplicity(result, state)
        return cls(integrals, state.coefficients, np.hstack(spins), multiplicity, density, factors, result.energy)

    @property
    def electrons(self) -> tuple[int, int]:
        """Of a walker."""
        total = sum(self.integrals.electrons)
        return (total + self.multiplicity - 1) // 2, (total - self.multiplicity + 1) // 2

    def elements(self) -> MixedElements:
        return MixedElements(self.integrals, self.coefficients, self.rows, self.electrons)

    def for_restricted_walkers(self) -> "Guide":
        """A closed-shell walker cannot tell a determinant from its image under spin flip, so the two become one."""
        if self.multiplicity > 1:
            return self
        halves = (self.rows.round(10) + 0.0).reshape(len(self.rows), 2, -1)
        keys = np.array([hash(frozenset(half.tobytes() for half in pair)) for pair in halves])
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return replace(self, coefficients=np.bincount(which, self.coefficients)[order], rows=self.rows[first[order]])

    def first_walker(self) -> Array:
        """(M, n_α): the restricted determinant that overlaps the state most. Beta fills its first columns.

        The propagator does not act on spin, so such a walker keeps its spin for good.
        """
        (up, down), elements, rng = self.electrons, self.elements(), np.random.default_rng(0)
        natural = np.linalg.eigh(self.density)[1][:, ::-1][:, :up]
        noise = np.linspace(0.01, 1, _STARTS)[:, None, None] * rng.standard_normal((_STARTS, *natural.shape))
        walkers, steps = np.linalg.qr(natural + noise / np.sqrt(len(natural)))[0], np.full((_STARTS, 1, 1), 0.5)
        best, directions = np.zeros(_STARTS), np.zeros(walkers.shape)
        for _ in range(_ASCENTS):
            tried = np.linalg.qr(walkers + steps * directions)[0]
            overlap, gradient, of_beta = map(np.real, elements.overlap_gradient(tried, tried[:, :, :down]))
            gradient[:, :, :down] += of_beta
            better = abs(overlap) > best
            gradient = gradient[better] / overlap[better, None, None]
            walkers[better], best[better] = tried[better], abs(overlap[better])
            directions[better] = gradient / np.maximum(np.linalg.norm(gradient, 2, axis=(1, 2), keepdims=True) / 2, 1)
            steps[~better] /= 2
        # Rounding leaves about 1e-16 of the terms of a sum that should vanish.
        chosen = walkers[[best.argmax()]]
        terms = replace(self, coefficients=rng.standard_normal(len(self.rows)) * self.coefficients).elements()
        if not best.max() > 1e-10 * abs(terms.overlap(chosen, chosen[:, :, :down])[0]):
            raise InputError(
                f"this state has no part with multiplicity {self.multiplicity} for the walkers to follow: "
                "run it again with --project-spin"
            )
        return chosen[0]


def _choose_multiplicity(result: Result, state: DeterminantWavefunction) -> int:
    """The one that was asked for; else the one that the state nearly has; else the least that it can have."""
    if isinstance(state, SpinProjectedWavefunction):
        return state.multiplicity
    if asked := result.settings.get("multiplicity"):
        return int(asked)
    ms2, spin_square = state.electrons[0] - state.electrons[1], result.properties.get("s2") or 0.0
    possible = range(abs(ms2) + 1, most_unpaired(len(state.metric), sum(state.electrons)) + 2, 2)
    if str(result.properties.get("sector", "")).endswith("odd") and not ms2:
        possible = possible[1::2] or possible
    nearest = min(possible, key=lambda count: abs((count**2 - 1) / 4 - spin_square))
    if nearest > possible[0] and abs((nearest**2 - 1) / 4 - spin_square) < 0.5:
        part = SpinProjectedWavefunction(**state.datasets(), multiplicity=nearest, excess=ms2)
        if part.overlap(state) > _NEARLY_PURE:
            return nearest
    return possible[0]
