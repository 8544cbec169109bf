"""A few plain determinants, fitted to a state by maximising their overlap with it. The basis is orthonormal."""

import numpy as np
from scipy.optimize import minimize

from nomagic.aliases import Array
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.kernels.choice import spin_square_kernel
from nomagic.ansatz.determinants.kernels.elements import DeterminantBras, Kernel
from nomagic.ansatz.determinants.spin.rotations import SpinPart, SpinRotations
from nomagic.ansatz.determinants.wavefunction.plain import DeterminantWavefunction
from nomagic.ansatz.determinants.wavefunction.spin_projected import SpinProjectedWavefunction
from nomagic.chemistry.export.spin_expansion import sample_terms
from nomagic.runtime.memory import require_memory, using_spare_memory

_CANDIDATES = 32  # for each determinant of the fit
_RIDGE = 1e-5  # keeps the coefficients small, which AFQMC needs
_STEPS, _LAST_STEPS = 80, 300


def fit_determinants(state: DeterminantWavefunction, count: int) -> DeterminantWavefunction:
    """Of norm 1, with at most `count` determinants. Their number doubles, and all are relaxed after each doubling."""
    numbers = count * (_CANDIDATES * count + (4 * _CANDIDATES + 60) * len(state.metric) * sum(state.electrons))
    with using_spare_memory(require_memory({"fit fewer determinants": 8.0 * numbers}, None)):
        pool = _rows(*sample_terms(state, _CANDIDATES * count))
        fit, rows = _Fit(state), pool[:0]
        for size in sorted({-(-count // 2**halvings) for halvings in range(4)}):
            rows = fit.relax(fit.extend(rows, pool, size), _LAST_STEPS if size == count else _STEPS)
        return fit.wavefunction(rows)


def expected_energy(state: DeterminantWavefunction, integrals: Integrals) -> float:
    """<Ψ|H|Ψ> / <Ψ|Ψ> of a sum without a projector."""
    kernel, rows = Kernel(integrals.size, state.electrons, integrals.frame_builder()), _rows(state.alpha, state.beta)
    elements, weights = DeterminantBras(kernel, rows).elements(rows), state.coefficients
    return float(weights @ elements.hamiltonian @ weights / (weights @ elements.overlap @ weights))


def _rows(alpha: Array, beta: Array) -> Array:
    return np.concatenate([alpha.mT, beta.mT], axis=1)


class _Fit:
    """Minimises ‖Ψ − Σ c_k D_k‖² + _RIDGE ‖c‖². The D_k are `rows` (N, electrons, M), with the S_z of Ψ."""

    def __init__(self, state: DeterminantWavefunction) -> None:
        size, counts = len(state.metric), (state.alpha.shape[2], state.beta.shape[2])
        self._state, self._kernel = state, spin_square_kernel(size, state.electrons)
        self._source = DeterminantBras(spin_square_kernel(size, counts), _rows(state.alpha, state.beta))
        self._rotations, self._rotation_weights = None, np.ones(1)
        if isinstance(state, SpinProjectedWavefunction):
            bra, ket = (SpinPart(electrons, (state.multiplicity,)) for electrons in (counts, state.electrons))
            rotations = SpinRotations(size, bra, ket)
            self._rotations, self._rotation_weights = rotations.ket_rotations(), rotations.weights

    def extend(self, rows: Array, pool: Array, size: int) -> Array:
        """`rows`, and one by one the determinants of `pool` that then add most to the overlap."""
        every = np.concatenate([rows, pool])
        chosen: list[int] = []
        residual = self._state_overlaps(self._source.elements(every, ket_rotations=self._rotations).overlap)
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

    def relax(self, rows: Array, steps: int) -> Array:
        """The curvature in a determinant's orbitals goes as its squared coefficient, which the scales take out."""
        weights = abs(self._least_squares(rows)[0])
        scales = 1 / (weights + 0.1 * weights.mean())[:, None, None]

        def objective(move: Array) -> tuple[float, Array]:
            qs, rs = self._qr(rows + scales * move.reshape(rows.shape))
            _, missing, slopes = self._least_squares(_rows(*qs))
            spins = zip(qs, rs, np.split(slopes, self._state.electrons[:1], axis=1), strict=True)
            gradient = [np.linalg.solve(r, slope - slope @ q @ q.mT) for q, r, slope in spins]
            return missing, (scales * np.hstack(gradient)).ravel()

        options = {"maxiter": steps, "ftol": 1e-12, "gtol": 1e-7}
        move = minimize(objective, np.zeros(rows.size), jac=True, method="L-BFGS-B", options=options).x
        return _rows(*self._qr(rows + scales * move.reshape(rows.shape))[0])

    def wavefunction(self, rows: Array) -> DeterminantWavefunction:
        coefficients = self._least_squares(rows)[0]
        norm = np.sqrt(coefficients @ DeterminantBras(self._kernel, rows).elements(rows).overlap @ coefficients)
        alpha, beta = np.split(rows.mT, self._state.electrons[:1], axis=2)
        return DeterminantWavefunction(coefficients / norm, alpha, beta, self._state.metric)

    def _least_squares(self, rows: Array) -> tuple[Array, float, Array]:
        """The best coefficients, the squared distance from the state that they leave, and its derivative by `rows`."""
        cross = self._source.elements(rows, gradient=True, ket_rotations=self._rotations)
        within = DeterminantBras(self._kernel, rows).elements(rows, gradient=True)
        target = self._state_overlaps(cross.overlap)
        fit = np.linalg.solve(within.overlap + _RIDGE * np.eye(len(rows)), target)
        of_within, of_cross = np.outer(fit, fit), np.outer(self._state.coefficients, fit)
        slopes = 2 * (within.gradient(0 * of_within, of_within) - cross.gradient(0 * of_cross, of_cross))
        return fit, float(1 - fit @ target), slopes.reshape(rows.shape)

    def _state_overlaps(self, overlaps: Array) -> Array:
        """<Ψ|D>, from the overlaps of the state's determinants with each spin rotation of each D."""
        return self._rotation_weights @ (self._state.coefficients @ overlaps).reshape(len(self._rotation_weights), -1)

    def _qr(self, rows: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Q of each spin's orbitals, and R of each."""
        alpha, beta = (np.linalg.qr(spin) for spin in np.split(rows.mT, self._state.electrons[:1], axis=2))
        return (alpha.Q, beta.Q), (alpha.R, beta.R)
