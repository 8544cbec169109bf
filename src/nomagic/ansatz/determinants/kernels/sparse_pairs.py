"""Matrix elements for a short list of two-electron terms, with no frames. The loops are in sparse_pairs.cpp.

With the bra's orbitals B and the ket's K as rows, V = K Bᵀ and Λ = V⁻ᵀ B, the transition density is D = Λᵀ K. Only the
entries d of D that the terms meet are formed. Then

    S = det V      e = constant + c·d + ½ d·A d      H = S e      Y = Λ ∂e/∂D
    ∂S/∂K = S Λ    ∂H/∂K = S (Y + (e − Y Kᵀ) Λ)

A pair costs about o²M. For rotated kets these are matrices over spin orbitals; otherwise the two spins stay apart.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.determinants.kernels.blocks import (
    BlockElements,
    Blocks,
    KetRotations,
    pack_kets,
    rotation_arguments,
)
from nomagic.runtime.native import call
from nomagic.runtime.threads import share_out


class _EnergyForm(NamedTuple):
    """e as a function of d."""

    entries: Array  # (d, 4): for <a†_P a_Q>, P, Q and the range of the ket's orbitals to sum over
    linear: Array  # (d,): c
    coupled: Array  # (terms, 2): the rows and columns of A that are not zero
    quadratic: Array  # (terms,)
    constant: float


@dataclass(frozen=True, eq=False)
class SparsePairs:
    """For constant + Σ one_body[σ, p, q] a†_p a_q + ½ Σ_t values[t] a†_p a†_r a_s a_q, with pqrs = indices[t]."""

    one_body: Array
    indices: Array
    values: Array
    electrons: tuple[int, int]
    constant: float

    @property
    def pair_work(self) -> float:
        count, size = sum(self.electrons), self.one_body.shape[1]
        return 6.0 * count**2 * size + 8 * count * len(self.values)

    def evaluate(self, bras: Array, kets: Array, gradient: bool, rotations: KetRotations | None) -> BlockElements:
        """For the orbitals of the `bras` (L, electrons, M) and of the `kets` (K, electrons, M)."""
        (count, electrons, size), packed = bras.shape, pack_kets(kets)
        form, arguments = (
            self._rotated_form if rotations else self._plain_form,
            rotation_arguments(rotations, self.electrons[0]),
        )
        out = Blocks.empty(count, len(packed), arguments[0], 2 * electrons * size * gradient)
        operator = size, *self.electrons, count, bras, len(form.linear), len(form.quadratic), *form
        task = partial(call, "sparse_pairs", *operator, *arguments, len(packed), packed, out.slopes.shape[2], *out)
        share_out(task, count * len(packed), out.overlap.size * self.pair_work * (2 if rotations else 1))
        add_up = partial(call, "sum_sparse_slopes", size, electrons, count, len(packed), out.slopes)
        return BlockElements(*out.matrices(len(kets)), add_up, packed.shape, 20 * out.slopes.size)

    @cached_property
    def _plain_form(self) -> _EnergyForm:
        return self._build_form(rotated=False)

    @cached_property
    def _rotated_form(self) -> _EnergyForm:
        return self._build_form(rotated=True)

    def _build_form(self, rotated: bool) -> _EnergyForm:
        """By Wick's theorem a term is D_pq D_rs − D_ps D_rq. A spin orbital is numbered σM + p."""
        size, (p, q, r, s) = self.one_body.shape[1], self.indices.T

        def entry(left_spin: int, left: Array, right_spin: int, right: Array) -> Array:
            return (left_spin * size + left) * 2 * size + right_spin * size + right

        products = []
        for a, b in np.ndindex(2, 2):
            products.append((entry(a, p, a, q), entry(b, r, b, s), self.values))
            products += [(entry(a, p, b, s), entry(b, r, a, q), -self.values)] * (rotated or a == b)
        left, right, values = map(np.concatenate, zip(*products, strict=True))
        pairs, which = np.unique(np.r_[left, right] * 4 * size**2 + np.r_[right, left], return_inverse=True)
        quadratic = np.bincount(which, np.r_[values, values] / 2, len(pairs)).astype(float)
        pairs, quadratic = np.column_stack(np.divmod(pairs[quadratic != 0], 4 * size**2)), quadratic[quadratic != 0]
        whole = np.zeros((2, size, 2, size))
        whole[0, :, 0], whole[1, :, 1] = self.one_body
        needed = np.union1d(pairs, np.flatnonzero(whole))
        created, removed = np.divmod(needed, 2 * size)
        alpha, count = self.electrons[0], sum(self.electrons)
        ranges = np.array([(0, count)] * 2 if rotated else [(0, alpha), (alpha, count)])[created // size]
        entries = np.ascontiguousarray(np.column_stack([created, removed, ranges]))
        return _EnergyForm(
            entries, whole.ravel()[needed], np.searchsorted(needed, pairs), quadratic, float(self.constant)
        )
