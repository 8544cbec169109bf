"""What NEVPT2 needs of a CI vector: products of three generators E_pq, and of four with the integrals.

They come from the overlaps of the vector with three electrons taken out, which is a far shorter vector. Beyond half
filling, holes are taken out in place of electrons.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, permutations, product
from math import comb

import numpy as np
from pyscf.fci import cistring, direct_spin1

from nomagic.arrays import Array
from nomagic.runtime.threads import share_out

#: A weight, pairs of indices that must be equal, and the pairs (creator, annihilator) of a normal-ordered product.
Term = tuple[float, tuple[str, ...], tuple[str, ...]]
Counts = tuple[int, int]


class Products:
    """For a normalised `vector`, and the two-electron `integrals` of its orbitals."""

    def __init__(self, vector: Array, electrons: Counts, integrals: Array) -> None:
        self._size = size = len(integrals)
        self._integrals, self._of_holes = integrals, sum(electrons) > size
        if self._of_holes:
            signs = [(-1.0) ** np.array(cistring.gen_occslst(range(size), count)).sum(axis=1) for count in electrons]
            vector, electrons = (vector * np.outer(*signs))[::-1, ::-1], (size - electrons[0], size - electrons[1])
        self._vector, self._electrons = np.ascontiguousarray(vector), electrons
        three, fourth = np.zeros((2, *(size,) * 6))
        for spin in (0, 1):
            if electrons[spin]:
                self._add_spin(spin, three, fourth)
        # As it stands, the last creator is to the right of two annihilators.
        fourth -= np.einsum("ufqe,tfpers->pqrstu", integrals, three, optimize=True)
        fourth -= np.einsum("ufse,tfpqre->pqrstu", integrals, three, optimize=True)
        self._normal = [np.array(1.0), *direct_spin1.make_rdm12(self._vector, size, electrons), three]
        self._fourth = fourth

    def plain(self, count: int) -> Array:
        """<E_pq E_rs E_tu>, or its first factors."""
        pairs = ("pq", "rs", "tu")[:count]
        return sum(self._value(term, "".join(pairs), ()) for term in self._ordered(pairs))  # type: ignore[return-value]

    def with_integrals(self, creating: bool) -> Array:
        """Σ (uf|de) <E_pq E_rs E_tf E_de>; or with E_ft in place of E_tf, if the summed index is `creating`."""
        total = self._fourth.transpose(1, 0, 3, 2, 4, 5) if creating != self._of_holes else self._fourth
        total = total.transpose(1, 0, 3, 2, 4, 5).copy() if self._of_holes else total.copy()
        for term in self._ordered(("pq", "rs", "ft" if creating else "tf", "de")):
            if len(term[2]) < 4:
                total += self._value(term, "pqrstu", (self._integrals, "ufde"))
        return total

    def _ordered(self, pairs: Sequence[str]) -> list[Term]:
        terms: list[Term] = [(1.0, (), ())]
        for pair in pairs:
            # For holes, E_pq is 2 δ_pq less their own E_qp.
            new, old, sign = (pair[1], pair[0], -1) if self._of_holes else (pair[0], pair[1], 1)
            longer: list[Term] = []
            for weight, equal, normal in terms:
                longer += [(2 * weight, (*equal, pair), normal)] * self._of_holes
                longer.append((sign * weight, equal, (*normal, new + old)))
                for at, own in enumerate(normal):
                    longer.append(
                        (sign * weight, (*equal, own[1] + new), (*normal[:at], own[0] + old, *normal[at + 1 :]))
                    )
            terms = longer
        return terms

    def _value(self, term: Term, indices: str, further: tuple[Array, str] | tuple[()]) -> Array:
        weight, equal, normal = term
        factors = [
            (weight * self._normal[len(normal)], "".join(normal)),
            *((np.eye(self._size), pair) for pair in equal),
        ]
        factors += [further] if further else []
        formula = f"{','.join(own for _, own in factors)}->{indices}"
        return np.einsum(formula, *(own for own, _ in factors), optimize=("greedy", self._size**6))

    def _add_spin(self, spin: int, three: Array, fourth: Array) -> None:
        """The part in which t and u have that spin."""
        size, electrons, vector = self._size, self._electrons, self._vector
        fewer = electrons[0] - (spin == 0), electrons[1] - (spin == 1)
        places, signs = _removals(size, electrons[spin], 1)

        def without(orbital: int, whole: Array) -> Array:
            return np.take(whole, places[orbital], axis=spin) * np.expand_dims(signs[orbital], 1 - spin)

        # [a_u, H] Ψ, where H has only the two-electron part.
        applied = self._repelled(vector, electrons)
        family = np.array([without(u, applied) - self._repelled(without(u, vector), fewer) for u in range(size)])
        for others in ((0, 0), (0, 1), (1, 1)):
            spins = (spin, *others)
            if spins.count(0) > electrons[0] or spins.count(1) > electrons[1]:
                continue
            for total, kets, counts, removed in (
                (three, vector[None], electrons, "uqs"),
                (fourth, family, fewer, "qs"),
            ):
                letters = [
                    [own for own, its in zip(names[::-1], spins[::-1], strict=False) if its == side][::-1]
                    for names in ("tpr", removed)
                    for side in (0, 1)
                ]
                block = _overlaps(size, (vector, electrons), (kets, counts), (spins.count(0), spins.count(1)))
                formula = (
                    f"{''.join(letters[0] + letters[1])}{'u' * (total is fourth)}{''.join(letters[2] + letters[3])}"
                )
                block = np.einsum(f"{formula}->pqrstu", block.reshape((size,) * 6))
                total += block + block.transpose(2, 3, 0, 1, 4, 5) if others == (0, 1) else block

    def _repelled(self, vector: Array, electrons: Counts) -> Array:
        if sum(electrons) < 2:
            return np.zeros(vector.shape)
        tensor = direct_spin1.absorb_h1e(np.zeros((self._size,) * 2), self._integrals, self._size, electrons, 0.5)
        return np.asarray(
            direct_spin1.contract_2e(tensor, np.ascontiguousarray(vector), self._size, electrons)
        ).reshape(vector.shape)


def _overlaps(size: int, bra: tuple[Array, Counts], kets: tuple[Array, Counts], removed: Counts) -> Array:
    """Of the bra without so many electrons of each spin, and each ket without as many as leave it the same counts.

    The axes are the bra's alpha and beta orbitals, the ket, and its alpha and beta orbitals, each flattened.
    """
    left = [count - own for count, own in zip(bra[1], removed, strict=True)]
    taken = [*removed, *(count - own for count, own in zip(kets[1], left, strict=True))]
    tables = [_removals(size, count, own) for count, own in zip((*bra[1], *kets[1]), taken, strict=True)]
    shape = [len(places) for places, _ in tables]
    sums: dict[int, Array] = {}

    def rows(vectors: Array, alpha: tuple[Array, Array], beta: tuple[Array, Array], string: int) -> tuple[Array, Array]:
        free = np.flatnonzero(alpha[1][:, string])
        chosen = vectors[:, alpha[0][free, string]] * alpha[1][free, string, None]
        return free, (np.take(chosen, beta[0], axis=2) * beta[1]).reshape(-1, beta[0].shape[1])

    def add(start: int, stop: int) -> None:
        total = sums[start] = np.zeros((shape[0], shape[2], shape[1], len(kets[0]), shape[3]))
        for string in range(start, stop):
            (first, upper), (second, lower) = (
                rows(bra[0][None], tables[0], tables[1], string),
                rows(kets[0], tables[2], tables[3], string),
            )
            block = (upper @ lower.T).reshape(len(first), shape[1], len(kets[0]), len(second), shape[3])
            total[np.ix_(first, second)] += block.transpose(0, 3, 1, 2, 4)

    share_out(add, comb(size, left[0]), 1.0 * np.prod(shape) * comb(size, left[0]) * comb(size, left[1]))
    total = np.sum([sums[start] for start in sorted(sums)], axis=0).transpose(0, 2, 3, 1, 4)
    for axis, count in zip((0, 1, 3, 4), taken, strict=True):
        total = np.moveaxis(np.tensordot(_antisymmetric(size, count), total, (1, axis)), 0, axis)
    return total


def _removals(size: int, count: int, removed: int) -> tuple[Array, Array]:
    """(sets of orbitals, shorter strings): the string that becomes each when the set is annihilated in rising order,
    and the sign. That is 0 if there is none.
    """
    shorter, longer = (
        np.array(cistring.make_strings(range(size), own), dtype=np.int64) for own in (count - removed, count)
    )
    places, signs = np.zeros((2, comb(size, removed), len(shorter)))
    for at, orbitals in enumerate(combinations(range(size), removed)):
        mask = sum(1 << orbital for orbital in orbitals)
        is_free = shorter & mask == 0
        passed = sum(np.bitwise_count(shorter & ((1 << orbital) - 1)) for orbital in orbitals)
        places[at], signs[at] = is_free * np.searchsorted(longer, shorter | mask), is_free * (-1.0) ** passed
    return places.astype(int), signs


@cache
def _antisymmetric(size: int, count: int) -> Array:
    """From sets of orbitals to all their orders."""
    matrix = np.zeros((*(size,) * count, comb(size, count)))
    for (at, orbitals), order in product(enumerate(combinations(range(size), count)), permutations(range(count))):
        matrix[(*(orbitals[own] for own in order), at)] = np.linalg.det(np.eye(count)[list(order)])
    return matrix.reshape(-1, comb(size, count))
