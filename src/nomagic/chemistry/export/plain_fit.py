"""A few plain determinants, fitted to a state by maximising their overlap with it. The basis is orthonormal."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.kernels.choice import spin_square_kernel
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras, Kernel
from nomagic.ansatz.determinants.spin.rotations import SpinPart, SpinRotations
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.arrays import Array
from nomagic.chemistry.export.spin_expansion import likely_terms
from nomagic.runtime.memory import require_memory, sparing

_CANDIDATES = 32  # for each determinant of the fit
_RIDGE = 1e-5  # keeps the coefficients small, which AFQMC needs
_STEPS, _LAST_STEPS = 80, 300


def fitted(state: DeterminantWavefunction, count: int) -> DeterminantWavefunction:
    """Of norm 1, with at most `count` determinants. Their number doubles, and all are relaxed after each doubling."""
    numbers = count * (_CANDIDATES * count + (4 * _CANDIDATES + 60) * len(state.metric) * sum(state.electrons))
    with sparing(require_memory({"fit fewer determinants": 8.0 * numbers}, None)):
        pool = _rows(*likely_terms(state, _CANDIDATES * count))
        fit, rows = _Fit(state), pool[:0]
        for size in sorted({-(-count // 2**halvings) for halvings in range(4)}):
            rows = fit.relaxed(fit.extended(rows, pool, size), _LAST_STEPS if size == count else _STEPS)
        return fit.wavefunction(rows)


def energy_of(state: DeterminantWavefunction, integrals: Integrals) -> float:
    """Of a plain sum."""
    kernel, rows = Kernel(integrals.size, state.electrons, integrals.frame_builder()), _rows(state.alpha, state.beta)
    elements, weights = DeterminantBras(kernel, rows).elements(rows), state.coefficients
    return float(weights @ elements.hamiltonian @ weights / (weights @ elements.overlap @ weights))


def _rows(alpha: Array, beta: Array) -> Array:
    return np.concatenate([alpha.mT, beta.mT], axis=1)


class _Fit:
    """Determinants are `rows` (N, electrons, M), with the state's own S_z."""

    def __init__(self, state: DeterminantWavefunction) -> None:
        size, counts = len(state.metric), (state.alpha.shape[2], state.beta.shape[2])
        self._state, self._kernel = state, spin_square_kernel(size, state.electrons)
        self._source = DeterminantBras(spin_square_kernel(size, counts), _rows(state.alpha, state.beta))
        self._turns, self._turn_weights = None, np.ones(1)
        if isinstance(state, SpinProjectedWavefunction):
            bra, ket = (SpinPart(own, (state.multiplicity,)) for own in (counts, state.electrons))
            rotations = SpinRotations(size, bra, ket)
            self._turns, self._turn_weights = rotations.turns(), rotations.weights

    def extended(self, rows: Array, pool: Array, size: int) -> Array:
        """`rows`, and one by one the determinants of `pool` that then add most to the overlap."""
        every = np.concatenate([rows, pool])
        chosen: list[int] = []
        residual = self._with_state(self._source.elements(every, turns=self._turns).overlap)
        outside, factors = np.full(len(every), 1 + _RIDGE), np.zeros((size, len(every)))
        for step in range(size):  # a pivoted Cholesky factorisation of the overlaps
            gains = residual**2 / outside
            gains[chosen] = 0
            if step >= len(rows) and gains.max() < _RIDGE / 100:
                break
            chosen.append(best := step if step < len(rows) else int(gains.argmax()))
            overlaps = DeterminantBras(self._kernel, every[[best]]).elements(every).overlap[0]
            length = np.sqrt(outside[best])
            factors[step] = (overlaps - factors[:, best] @ factors) / length
            residual = residual - factors[step] * residual[best] / length
            outside = np.maximum(outside - factors[step] ** 2, _RIDGE)
        return every[chosen]

    def relaxed(self, rows: Array, steps: int) -> Array:
        """The curvature in a determinant's orbitals goes as its squared coefficient, which the scales take out."""
        weights = abs(self._least_squares(rows)[0])
        scales = 1 / (weights + 0.1 * weights.mean())[:, None, None]

        def objective(move: Array) -> tuple[float, Array]:
            spins = self._factorised(rows + scales * move.reshape(rows.shape))
            _, missing, slopes = self._least_squares(_rows(*(spin.Q for spin in spins)))
            gradient = [
                np.linalg.solve(spin.R, slope - slope @ spin.Q @ spin.Q.mT)
                for spin, slope in zip(spins, np.split(slopes, self._state.electrons[:1], axis=1), strict=True)
            ]
            return missing, (scales * np.hstack(gradient)).ravel()

        options = {"maxiter": steps, "ftol": 1e-12, "gtol": 1e-7}
        move = minimize(objective, np.zeros(rows.size), jac=True, method="L-BFGS-B", options=options).x
        return _rows(*(spin.Q for spin in self._factorised(rows + scales * move.reshape(rows.shape))))

    def wavefunction(self, rows: Array) -> DeterminantWavefunction:
        coefficients = self._least_squares(rows)[0]
        norm = np.sqrt(coefficients @ DeterminantBras(self._kernel, rows).elements(rows).overlap @ coefficients)
        alpha, beta = np.split(rows.mT, self._state.electrons[:1], axis=2)
        return DeterminantWavefunction(coefficients / norm, alpha, beta, self._state.metric)

    def _least_squares(self, rows: Array) -> tuple[Array, float, Array]:
        """The best coefficients, the squared distance from the state that they leave, and its derivative by `rows`."""
        cross = self._source.elements(rows, gradient=True, turns=self._turns)
        own = DeterminantBras(self._kernel, rows).elements(rows, gradient=True)
        target = self._with_state(cross.overlap)
        fit = np.linalg.solve(own.overlap + _RIDGE * np.eye(len(rows)), target)
        of_own, of_cross = np.outer(fit, fit), np.outer(self._state.coefficients, fit)
        slopes = 2 * (own.gradient(0 * of_own, of_own) - cross.gradient(0 * of_cross, of_cross))
        return fit, float(1 - fit @ target), slopes.reshape(rows.shape)

    def _with_state(self, overlaps: Array) -> Array:
        """<Ψ|D>, from the overlaps of the state's determinants with each turn of each D."""
        return self._turn_weights @ (self._state.coefficients @ overlaps).reshape(len(self._turn_weights), -1)

    def _factorised(self, rows: Array) -> list[Any]:
        return [np.linalg.qr(spin) for spin in np.split(rows.mT, self._state.electrons[:1], axis=2)]
