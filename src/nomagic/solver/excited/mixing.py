"""Close roots of one sector, parted again.

With few components, a mixture of two close states can lie lower than either, since it is simpler. The roots then still
span the right states, and H between them says how. So the levels are the eigenvalues of the matrix that has each
root's estimate on its diagonal, and those couplings beside it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.estimate.gaps import Estimate, estimate
from nomagic.solver.excited.roots import Root
from nomagic.solver.search.competing_start import SEEN_GAP
from nomagic.solver.subspace import hermitian

_OF_THE_SHIFT = 0.15  # the least uncertainty of what a coupling does
_JOINS = 0.07  # the amplitude from which another root's components are part of a state


class Level(NamedTuple):
    """The state that a root stands for."""

    estimate: Estimate
    #: What its couplings add to the estimate of the root alone.
    shift: float
    #: (roots,) each: the part of every root in this state, and in its uncertainty.
    amplitudes: Array
    coupling_errors: Array


def _compute_couplings(roots: Sequence[Root], ansatz: Assembly) -> tuple[Array, Array]:
    """H less the roots' energies, once each is rid of what little it has of those before it; and those states."""
    if len(roots) < 2:
        return np.zeros((1, 1)), np.eye(1)
    elements = ansatz.among(np.concatenate([root.components for root in roots]))
    columns, origin = block_diag(*(root.coefficients[:, None] for root in roots)), roots[0].energy
    shifted = elements.hamiltonian - origin * elements.overlap
    hamiltonian, overlap = (hermitian(columns.conj().T @ matrix @ columns) for matrix in (shifted, elements.overlap))
    basis = np.linalg.inv(np.linalg.cholesky(overlap + 1e-14 * np.eye(len(roots)))).conj().T
    return basis.conj().T @ hamiltonian @ basis - np.diag(hamiltonian.diagonal()), basis


def compute_levels(roots: Sequence[Root], ansatz: Assembly) -> list[Level]:
    """One for each root. What a second-order correction already holds of a coupling is not counted twice."""
    if not roots:
        return []
    couplings, basis = _compute_couplings(roots, ansatz)
    shifts = np.zeros(len(roots))
    # At first the series cannot be fitted, since their last points are not yet parted.
    estimates = [estimate(root.points[-1:], root.corrections[-1:], ansatz) for root in roots]
    for _ in range(2):
        diagonal = np.array([level.energy for level in estimates]) - shifts
        gaps = diagonal - diagonal[:, None]
        counted_twice = (gaps > 0) * abs(couplings) ** 2 / np.maximum(gaps, SEEN_GAP * ansatz.energy_scale)
        values, vectors = np.linalg.eigh(couplings + np.diag(diagonal - diagonal.min() + counted_twice.sum(axis=1)))
        ranks = diagonal.argsort(kind="stable").argsort()
        shifts = values[ranks] + diagonal.min() - diagonal
        estimates = [_estimate_unmixed(root, shift, ansatz) for root, shift in zip(roots, shifts, strict=True)]
    repulsions = np.hypot(gaps / 2, abs(couplings)) - abs(gaps) / 2 - counted_twice
    np.fill_diagonal(repulsions, 0)
    unsure = np.array([level.independent for level in estimates]) / np.maximum(np.hypot(gaps, abs(couplings)), 1e-300)
    errors = abs(repulsions) * np.minimum(_OF_THE_SHIFT + unsure, 1)
    levels = []
    for level, shift, rank, row in zip(estimates, shifts, ranks, errors, strict=True):
        widened = level._replace(independent=math.hypot(level.independent, *row))
        levels.append(Level(widened, float(shift), basis @ vectors[:, rank], row))
    return levels


def build_state(level: Level, root: Root, roots: Sequence[Root], ansatz: Assembly) -> Root:
    """The root, with the components of those that it is much mixed with."""
    parts = [(share, other) for share, other in zip(level.amplitudes, roots, strict=True) if abs(share) > _JOINS]
    if [other for _, other in parts] == [root]:
        return root
    components = np.concatenate([other.components for _, other in parts])
    coefficients = np.concatenate([share * other.coefficients for share, other in parts])
    return evaluate_root(root, components, coefficients, ansatz)


def evaluate_root(root: Root, components: Array, coefficients: Array, ansatz: Assembly) -> Root:
    """Another form of the root, with norm 1 and its energy worked out anew."""
    elements = ansatz.among(components)
    norm = np.vdot(coefficients, elements.overlap @ coefficients).real
    energy = np.vdot(coefficients, elements.hamiltonian @ coefficients).real
    return replace(root, components=components, coefficients=coefficients / norm**0.5, energy=float(energy / norm))


def _estimate_unmixed(root: Root, shift: float, ansatz: Assembly) -> Estimate:
    pairs = zip(root.points, (*root.shifts, shift), strict=True)
    return estimate([point._replace(energy=point.energy + added) for point, added in pairs], root.corrections, ansatz)
