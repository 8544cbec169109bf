"""The search for one new component, from several starts at once."""

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.core import Bras
from nomagic.solver.optimise.lbfgs import Minimizer, Objective
from nomagic.solver.run import Run
from nomagic.solver.subspace import Subspace

CANDIDATES = 8
_TINY = 1e-150


def draw_starts(run: Run, components: Array, coefficients: Array, count: int) -> Array:
    """(count, P): random moves of components drawn by weight, from small in any direction to large and of low energy.

    The large ones matter: some of the most useful components lie far from all others, behind a barrier.
    """
    ansatz, moves, rng = run.ansatz, run.ansatz.moves, run.rng
    weights = np.sqrt(np.linalg.norm(coefficients.reshape(len(components), -1), axis=1)) + _TINY
    parents = components[rng.choice(len(components), count, p=weights / weights.sum())]
    shape = moves.to_generators(parents, parents).shape
    noise = rng.standard_normal(shape)
    if np.iscomplexobj(parents):
        noise = noise + 1j * rng.standard_normal(shape)
    reach = (np.arange(count) + rng.random(count)) / count
    steps = moves.from_generators(parents, noise * moves.generator_energies() ** -np.minimum(4 * reach, 2)[:, None])
    lengths = np.linalg.norm(steps, axis=1)
    movable = lengths > 1e-10 * moves.generator_energies().max() ** -2
    return ansatz.normalize(parents + steps * (0.3 * 50**reach * movable / (lengths + _TINY))[:, None])


def minimise(run: Run, objective: Objective, starts: Array, steps: int, tolerance: float = 0.0) -> tuple[Array, Array]:
    """From each of the `starts` (K, P), for `steps` evaluations or until none gains `tolerance`.

    Returns the components (K, P) and their values (K,), the lowest first.
    """
    ansatz, moves = run.ansatz, run.ansatz.moves
    compliance = 0.5 * ansatz.energy_scale / moves.generator_energies()

    def precondition(components: Array, gradient: Array) -> Array:
        return moves.from_generators(components, compliance * moves.to_generators(components, gradient))

    minimizer = Minimizer(ansatz, objective, starts, memory=6)
    for _ in range(steps):
        before = minimizer.values.copy()
        settled = minimizer.advance(precondition) & (before - minimizer.values < tolerance)
        run.check()
        if (settled | minimizer.stalled).all():
            break
    order = np.argsort(minimizer.values, kind="stable")
    return minimizer.components[order], minimizer.values[order]


def energy_objective(ansatz: Assembly, origin: float, penalty: float, sign: int = 1) -> Objective:
    """The energy <Φ|H|Φ>/<Φ|Φ> of each candidate, above `origin` and in units of the energy scale, times `sign`."""

    def objective(candidates: Array) -> tuple[Array, Array]:
        diagonal = ansatz.diagonal_elements(candidates)
        norms = diagonal.overlap + 1e-14  # a projected component can vanish
        energies = (diagonal.hamiltonian - origin * diagonal.overlap + sign * penalty) / norms
        weights = 2 * sign / norms / ansatz.energy_scale
        gradient = diagonal.gradient(weights, -weights * (origin + energies))
        return sign * energies / ansatz.energy_scale, ansatz.tangent(candidates, gradient.conj())

    return objective


def overlap_objective(ansatz: Assembly, bras: Bras, of_hamiltonian: Array, of_overlap: Array) -> Objective:
    """−log |<R|Φ>|², for the residual R = Σ_l (of_hamiltonian[l] H + of_overlap[l]) |l>."""
    h_weights, s_weights = of_hamiltonian.conj(), of_overlap.conj()

    def objective(candidates: Array) -> tuple[Array, Array]:
        elements = bras.elements(candidates, gradient=True)
        overlaps = h_weights @ elements.hamiltonian + s_weights @ elements.overlap
        squares = abs(overlaps) ** 2 + _TINY
        scale = -2 * overlaps.conj() / squares
        gradient = elements.gradient(np.outer(h_weights, scale), np.outer(s_weights, scale))
        return -np.log(squares), ansatz.tangent(candidates, gradient.conj())

    return objective


def gain_objective(ansatz: Assembly, state: Subspace, spectrum: tuple[Array, Array] | None = None) -> Objective:
    """−log of the energy that a candidate gains when its part Φ' outside the subspace is mixed with each root.

    For a small gain this is |<Φ|H − E|Ψ>|² / <Φ'|H − E|Φ'>: the overlap with the residual, weighed by what it costs.
    """
    bras = ansatz.bras(state.components)
    levels, vectors = spectrum or state.spectrum
    origin, levels = levels[0], levels - levels[0]
    roots = min(state.roots, len(levels))
    targets = levels[:roots, None]

    def objective(candidates: Array) -> tuple[Array, Array]:
        cross = bras.elements(candidates, gradient=True)
        diagonal = ansatz.diagonal_elements(candidates)
        # Rows are the eigenstates m of the subspace: <m|Φ>, <m|H|Φ> and <m|H|Φ'>.
        overlap = vectors.conj().T @ cross.overlap
        element = vectors.conj().T @ (cross.hamiltonian - origin * cross.overlap)
        coupling = element - levels[:, None] * overlap
        norm = np.maximum(diagonal.overlap - np.vecdot(overlap.T, overlap.T).real, 1e-14)
        energy = diagonal.hamiltonian - origin * diagonal.overlap + state.penalty
        cost = energy - np.vecdot(overlap.T, (element + coupling).T).real - targets * norm

        # Each root's 2 × 2 problem; its lower state is a |root> + b |Φ'>.
        square = abs(coupling[:roots]) ** 2
        radical = np.sqrt(cost**2 + 4 * square * norm) + abs(cost) + _TINY
        gains = np.where(cost > 0, 2 * square / radical, radical / (2 * norm))
        a, b = radical / 2, -coupling[:roots].conj()
        a, b = np.where(cost > 0, a, b.conj()), np.where(cost > 0, b, gains)
        length = np.sqrt(abs(a) ** 2 + abs(b) ** 2 * norm) + _TINY
        a, b = a / length, b / length
        total = gains.sum(axis=0) + _TINY

        # Hellmann-Feynman: the gain falls by 2 Re b <mixed|(H − E)(1 − projector)|δΦ>.
        weight, lowered = abs(b) ** 2, origin + targets - gains
        of_h, of_s = -overlap * weight.sum(axis=0), overlap * (weight * lowered).sum(axis=0)
        of_s -= coupling * weight.sum(axis=0)
        of_h[:roots] += a * b.conj()
        of_s[:roots] -= a * b.conj() * (origin + targets)
        gradient = cross.gradient((vectors @ of_h).conj(), (vectors @ of_s).conj())
        gradient = gradient + diagonal.gradient(weight.sum(axis=0), -(weight * lowered).sum(axis=0))
        return -np.log(total), ansatz.tangent(candidates, gradient.conj() * (2 / total[:, None]))

    return objective
