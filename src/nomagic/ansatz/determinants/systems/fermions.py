"""Spin-½ fermions from plain arrays."""

from collections import defaultdict
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nomagic.aliases import Array
from nomagic.ansatz.arithmetic import Arithmetic
from nomagic.ansatz.coefficients import HERMITIAN_TOLERANCE, listed_terms, real_array, require_hermitian
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.ansatz.determinants.hamiltonian.interaction import DenseInteraction
from nomagic.ansatz.determinants.hamiltonian.packing import from_tensors, unpack_last, unpack_pairs
from nomagic.ansatz.determinants.hamiltonian.sparse_interaction import SparseInteraction, is_sparse
from nomagic.ansatz.determinants.hamiltonian.symmetry import PointGroup
from nomagic.ansatz.determinants.starts.mean_field import descend
from nomagic.ansatz.determinants.systems.electrons import Electrons
from nomagic.ansatz.determinants.systems.sizes import POINT_GROUP_IMAGES, Sizes
from nomagic.ansatz.determinants.wavefunction.orbital_space import OrbitalSpace
from nomagic.errors import InputError
from nomagic.runtime.threads import using_threads
from nomagic.solver.footprint import require_run_memory


class Fermions(Electrons, Arithmetic):
    """H = constant + Σ h[p, q] a†_p a_q + ½ Σ (pq|rs) a†_p a†_r a_s a_q, summed over spins, in orthonormal orbitals.

    `one_body` is (M, M), or (2, M, M) for alpha and beta. `two_body` is in chemists' order: (M, M, M, M), either of
    PySCF's packed forms, a tuple (αα, αβ, ββ) of those, or a dictionary from (p, q, r, s) to the value, for a large
    lattice. `electrons` is (n_α, n_β) or their sum. `irreps` gives each orbital's irrep as PySCF numbers them, for
    projection.
    """

    def __init__(
        self,
        one_body: ArrayLike,
        two_body: ArrayLike | tuple[ArrayLike, ArrayLike, ArrayLike] | Mapping[tuple[int, int, int, int], float],
        electrons: int | tuple[int, int],
        constant: float = 0.0,
        *,
        irreps: ArrayLike | None = None,
    ) -> None:
        h = real_array("one_body", one_body)
        if h.ndim not in (2, 3) or h.shape[-1] != h.shape[-2] or h.shape[:-2] not in ((), (2,)) or not h.size:
            raise InputError(f"one_body must have shape (M, M) or (2, M, M), not {h.shape}")
        size = h.shape[-1]
        require_hermitian("one_body", h, h.swapaxes(-1, -2))
        counts = electron_counts(electrons, size)
        interaction = _parse_interaction(two_body, size, counts)
        h = np.broadcast_to((h + h.swapaxes(-1, -2)) / 2, (2, size, size))
        integrals = Integrals(h, interaction, counts, float(real_array("constant", constant)))
        scale = _energy_scale(integrals, interaction)
        space = OrbitalSpace.plain(size, interaction.restricted)
        super().__init__(integrals, _solve_mean_field(integrals, scale), space, scale)
        if irreps is not None:
            labels = np.asarray(irreps)
            if labels.shape != (size,) or labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() > 7:
                raise InputError(f"irreps must be {size} whole numbers from 0 to 7")
            names = {irrep: str(irrep) for irrep in range(8)}
            self.point_group = PointGroup("the orbitals' irreps", names, labels.astype(int))

    def __repr__(self) -> str:
        (alpha, beta), model = self.integrals.electrons, f"{self.model['title']}: " if self.model else ""
        return f"<Fermions: {model}{alpha} + {beta} electrons in {self.integrals.size} orbitals>"

    def _combine(self, weight: float, other: "Fermions | None", constant: float) -> "Fermions":
        parts = [(weight, self.integrals), *([(1.0, other.integrals)] if other else [])]
        if len({(part.size, part.electrons) for _, part in parts}) > 1:
            raise InputError("only Hamiltonians of the same orbitals and numbers of electrons can be added")
        one_body = np.sum([factor * part.one_body for factor, part in parts], axis=0)
        constant += sum(factor * part.constant for factor, part in parts)
        interactions: list[tuple[float, Any]] = [(factor, part.two_body) for factor, part in parts]
        two_body: Any = defaultdict(float)
        if all(isinstance(part, SparseInteraction) for _, part in interactions):
            for factor, part in interactions:
                for key, value in zip(part.indices.tolist(), part.values, strict=True):
                    two_body[tuple(key)] += factor * value
        else:
            count = max(len(part.tensors) for _, part in interactions)
            tensors = [sum(factor * (part.tensors * 3)[at] for factor, part in interactions) for at in range(count)]
            two_body = tensors[0] if count == 1 else tuple(tensors)
        combined = Fermions(one_body, two_body, self.integrals.electrons, constant)
        combined.unit, combined.point_group = self.unit, self.point_group
        combined.antiperiodic = self.antiperiodic or bool(other and other.antiperiodic)
        return combined


def electron_counts(electrons: int | tuple[int, int], size: int) -> tuple[int, int]:
    """(n_α, n_β), from that pair or from its sum, checked against `size` orbitals."""
    pair = ((int(electrons) + 1) // 2, int(electrons) // 2) if isinstance(electrons, Integral) else electrons
    if np.shape(pair) != (2,) or not all(isinstance(count, Integral) for count in np.array(pair, dtype=object)):
        raise InputError(f"electrons must be a whole number or a pair (alpha, beta), not {electrons!r}")
    alpha, beta = np.asarray(pair).tolist()
    if min(alpha, beta) < 0 or max(alpha, beta) > size or alpha + beta == 0:
        raise InputError(
            f"{alpha} + {beta} electrons: {size} orbitals take up to {size} of each spin, and at least one in all"
        )
    return alpha, beta


def _parse_interaction(two_body: object, size: int, counts: tuple[int, int]) -> DenseInteraction | SparseInteraction:
    if not isinstance(two_body, Mapping):
        parts = [two_body]
        if isinstance(two_body, tuple | list) and len(two_body) == 3 and np.ndim(two_body[0]) != 3:
            parts = list(two_body)
        require_run_memory(Sizes(size, counts, len(parts)).needs, POINT_GROUP_IMAGES)
        return from_tensors(tuple(_parse_tensor(part, size, same_spin=index != 1) for index, part in enumerate(parts)))
    indices, values = listed_terms(two_body, size)
    values = real_array("two_body", values) / 2
    acting = SparseInteraction.summed(size, np.vstack([indices, indices[:, [2, 3, 0, 1]]]), np.r_[values, values])
    adjoint = acting.indices[:, [1, 0, 3, 2]]
    if acting.differs_from(adjoint, acting.values) > HERMITIAN_TOLERANCE:
        raise InputError("two_body is not Hermitian: with (pq|rs), list (qp|sr) with the same value")
    terms = SparseInteraction.summed(size, np.vstack([acting.indices, adjoint]), np.tile(acting.values / 2, 2))
    require_run_memory(Sizes(size, counts, 0 if is_sparse(size, len(terms.values)) else 1).needs, POINT_GROUP_IMAGES)
    return terms if is_sparse(size, len(terms.values)) else DenseInteraction(terms.tensors)


def _parse_tensor(values: object, size: int, same_spin: bool) -> Array:
    tensor, pairs = real_array("two_body", values), size * (size + 1) // 2
    if tensor.shape in ((size,) * 4, (size**2,) * 2):
        tensor = tensor.reshape((size,) * 4)
    elif tensor.shape in ((pairs, pairs), (pairs * (pairs + 1) // 2,)):
        tensor = unpack_pairs(tensor if tensor.ndim == 2 else unpack_last(tensor))
    else:
        raise InputError(f"two_body must have shape {(size,) * 4}, or be packed as in PySCF, not {tensor.shape}")
    if same_spin:  # only this part acts
        tensor = (tensor + tensor.transpose(2, 3, 0, 1)) / 2
    require_hermitian("two_body", tensor, tensor.transpose(1, 0, 3, 2))
    return np.ascontiguousarray((tensor + tensor.transpose(1, 0, 3, 2)) / 2)


def _energy_scale(integrals: Integrals, interaction: DenseInteraction | SparseInteraction) -> float:
    """The lesser of the repulsion within an orbital and the bandwidth, whatever the unit.

    The magnetic orbitals of an active space have next to no bandwidth, so it is at least a quarter of the repulsion.
    """
    repulsion = np.median(abs(interaction.coulomb_and_exchange(np.eye(integrals.size))[0].diagonal()))
    bandwidth = max(np.ptp(np.linalg.eigvalsh(integrals.one_body)), repulsion) / 4
    scales = [float(scale) for scale in (repulsion, bandwidth) if scale > 1e-3 * max(repulsion, bandwidth)]
    values = interaction.values if isinstance(interaction, SparseInteraction) else interaction.tensors[0]
    return min(scales) if scales else float(abs(values).max(initial=0)) or 1.0


def _solve_mean_field(integrals: Integrals, scale: float) -> Array:
    """The better of two descents: from the given orbitals, right if they are canonical, and from those of h."""
    core = np.linalg.eigh(integrals.one_body)[1].swapaxes(1, 2)
    guesses = [np.array([np.eye(integrals.size)[_best_order(integrals)]] * 2), core]
    alpha, beta = integrals.electrons
    starts = np.array([np.concatenate([guess[0, :alpha], guess[1, :beta]]) for guess in guesses])
    with using_threads():
        return descend(integrals, scale, starts, 1e-10)[0].orbitals


def _best_order(integrals: Integrals) -> Array:
    """The orbitals to fill, first. A file may list them by irrep, so two are swapped for as long as that gains."""
    coulomb, exchange = integrals.two_body.coulomb_and_exchange(np.eye(integrals.size))
    order, distance = np.arange(integrals.size), coulomb.diagonal() - coulomb
    for _ in range(4 * integrals.size):
        filled = np.array([order.argsort() < count for count in integrals.electrons], dtype=float)
        levels = integrals.one_body[0].diagonal() + coulomb @ filled.sum(axis=0) - filled @ exchange
        moved = filled[:, :, None] - filled[:, None, :]  # from p to q, if they swap
        costs = (moved * (levels[:, None, :] - levels[:, :, None]) - moved**2 * (coulomb - exchange)).sum(axis=0)
        costs += moved[0] * moved[1] * (distance + distance.T)
        if costs.min() > -1e-6 * abs(coulomb).max() or not costs.any():
            break
        places = order.argsort()[list(np.unravel_index(costs.argmin(), costs.shape))]
        order[places] = order[places[::-1]]
    return order
