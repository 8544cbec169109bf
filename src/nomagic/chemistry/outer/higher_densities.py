"""What NEVPT2 needs of a CI vector: products of three generators E_pq, and of four with the integrals.

They come from the overlaps of the vector with three electrons taken out, which is a far shorter vector. Beyond half
filling, holes are taken out in place of electrons.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import combinations, permutations, product
from math import comb

import numpy as np
from pyscf.fci import cistring, direct_spin1

from nomagic.aliases import Array
from nomagic.runtime.threads import share_out

#: A weight, pairs of indices that must be equal, and the pairs (creator, annihilator) of a normal-ordered product.
Term = tuple[float, tuple[str, ...], tuple[str, ...]]
Counts = tuple[int, int]
# Entries of a vector. Beyond them the four-body term is summed in single precision.
_WORTH_SINGLE_PRECISION = 50_000


class HigherDensities:
    """For a normalised vector `ci` (alpha strings, beta strings), and the `eri` (pq|rs) of its orbitals, unpacked."""

    def __init__(self, ci: Array, nelec: Counts, eri: Array) -> None:
        self._norb = norb = len(eri)
        self._eri, self._uses_holes = eri, sum(nelec) > norb
        if self._uses_holes:
            signs = [(-1.0) ** np.array(cistring.gen_occslst(range(norb), count)).sum(axis=1) for count in nelec]
            ci, nelec = (ci * np.outer(*signs))[::-1, ::-1], (norb - nelec[0], norb - nelec[1])
        self._ci, self._nelec = np.ascontiguousarray(ci), nelec
        three, fourth = np.zeros((2, *(norb,) * 6))
        # If swapping the spins only changes the vector's sign, both give the same.
        is_mirrored = nelec[0] == nelec[1] and min(abs(ci - ci.T).max(), abs(ci + ci.T).max()) < 1e-12
        for spin in (0,) if is_mirrored else (0, 1):
            if nelec[spin]:
                self._add_spin(spin, three, fourth)
        three, fourth = (1 + is_mirrored) * three, (1 + is_mirrored) * fourth
        # As it stands, the last creator is to the right of two annihilators.
        fourth -= np.einsum("ufqe,tfpers->pqrstu", eri, three, optimize=True)
        fourth -= np.einsum("ufse,tfpqre->pqrstu", eri, three, optimize=True)
        self._normal = [np.array(1.0), *direct_spin1.make_rdm12(self._ci, norb, nelec), three]
        self._fourth = fourth

    def pdm(self, rank: int) -> Array:
        """<E_pq E_rs E_tu>, or its first `rank` factors, with the indices in that order."""
        pairs = ("pq", "rs", "tu")[:rank]
        return reduce(np.add, (self._evaluate(term, "".join(pairs)) for term in self._normal_order(pairs)))

    def contract_4pdm(self, creating: bool) -> Array:
        """Σ (uf|de) <E_pq E_rs E_tf E_de>; or with E_ft in place of E_tf, if the summed index is `creating`."""
        total = self._fourth.transpose(1, 0, 3, 2, 4, 5) if creating != self._uses_holes else self._fourth
        total = total.transpose(1, 0, 3, 2, 4, 5).copy() if self._uses_holes else total.copy()
        for term in self._normal_order(("pq", "rs", "ft" if creating else "tf", "de")):
            if len(term[2]) < 4:
                total += self._evaluate(term, "pqrstu", (self._eri, "ufde"))
        return total

    def _normal_order(self, pairs: Sequence[str]) -> list[Term]:
        terms: list[Term] = [(1.0, (), ())]
        for pair in pairs:
            # For holes, E_pq is 2 δ_pq less the holes' E_qp.
            new, old, sign = (pair[1], pair[0], -1) if self._uses_holes else (pair[0], pair[1], 1)
            longer: list[Term] = []
            for weight, equal, normal in terms:
                longer += [(2 * weight, (*equal, pair), normal)] * self._uses_holes
                longer.append((sign * weight, equal, (*normal, new + old)))
                for at, factor in enumerate(normal):
                    contracted = (*normal[:at], factor[0] + old, *normal[at + 1 :])
                    longer.append((sign * weight, (*equal, factor[1] + new), contracted))
            terms = longer
        return terms

    def _evaluate(self, term: Term, indices: str, *further: tuple[Array, str]) -> Array:
        weight, equal, normal = term
        deltas = [(np.eye(self._norb), pair) for pair in equal]
        tensors, letters = zip((weight * self._normal[len(normal)], "".join(normal)), *deltas, *further, strict=True)
        return np.einsum(f"{','.join(letters)}->{indices}", *tensors, optimize=("greedy", self._norb**6))

    def _add_spin(self, spin: int, three: Array, fourth: Array) -> None:
        """The part in which t and u have that spin."""
        norb, nelec, ci = self._norb, self._nelec, self._ci
        fewer = nelec[0] - (spin == 0), nelec[1] - (spin == 1)
        places, signs = _removals(norb, nelec[spin], 1)

        def annihilate(orbital: int, whole: Array) -> Array:
            return np.take(whole, places[orbital], axis=spin) * np.expand_dims(signs[orbital], 1 - spin)

        # [a_u, H] Ψ, where H has only the two-electron part.
        applied = self._apply_two_body(ci, nelec)
        family = np.array(
            [annihilate(u, applied) - self._apply_two_body(annihilate(u, ci), fewer) for u in range(norb)]
        )
        if ci.size > _WORTH_SINGLE_PRECISION:
            family = family.astype(np.float32)
        for others in ((0, 0), (0, 1), (1, 1)):
            spins = (spin, *others)
            if spins.count(0) > nelec[0] or spins.count(1) > nelec[1]:
                continue
            for total, kets, counts, removed in ((three, ci[None], nelec, "uqs"), (fourth, family, fewer, "qs")):
                letters = [
                    [letter for letter, its in zip(names[::-1], spins[::-1], strict=False) if its == side][::-1]
                    for names in ("tpr", removed)
                    for side in (0, 1)
                ]
                block = _overlaps(
                    norb, (ci.astype(kets.dtype), nelec), (kets, counts), (spins.count(0), spins.count(1))
                )
                formula = "".join([*letters[0], *letters[1], "u" * (total is fourth), *letters[2], *letters[3]])
                block = np.einsum(f"{formula}->pqrstu", block.reshape((norb,) * 6))
                total += block + block.transpose(2, 3, 0, 1, 4, 5) if others == (0, 1) else block

    def _apply_two_body(self, ci: Array, nelec: Counts) -> Array:
        if sum(nelec) < 2:
            return np.zeros(ci.shape)
        tensor = direct_spin1.absorb_h1e(np.zeros((self._norb,) * 2), self._eri, self._norb, nelec, 0.5)
        applied = direct_spin1.contract_2e(tensor, np.ascontiguousarray(ci), self._norb, nelec)
        return np.asarray(applied).reshape(ci.shape)


def _overlaps(norb: int, bra: tuple[Array, Counts], kets: tuple[Array, Counts], removed: Counts) -> Array:
    """Of the bra without so many electrons of each spin, and each ket without as many as leave it the same counts.

    The axes are the bra's alpha and beta orbitals, the ket, and its alpha and beta orbitals, each flattened.
    """
    left = [count - lost for count, lost in zip(bra[1], removed, strict=True)]
    taken = [*removed, *(count - lost for count, lost in zip(kets[1], left, strict=True))]
    tables = [_removals(norb, count, lost) for count, lost in zip((*bra[1], *kets[1]), taken, strict=True)]
    tables = [(places, signs.astype(bra[0].dtype)) for places, signs in tables]
    shape = [len(places) for places, _ in tables]
    sums: dict[int, Array] = {}

    def rows(vectors: Array, alpha: tuple[Array, Array], beta: tuple[Array, Array], string: int) -> tuple[Array, Array]:
        free = np.flatnonzero(alpha[1][:, string])
        chosen = vectors[:, alpha[0][free, string]] * alpha[1][free, string, None]
        return free, (np.take(chosen, beta[0], axis=2) * beta[1]).reshape(-1, beta[0].shape[1])

    def add(start: int, stop: int) -> None:
        total = sums[start] = np.zeros((shape[0], shape[2], shape[1], len(kets[0]), shape[3]))
        for string in range(start, stop):
            first, upper = rows(bra[0][None], tables[0], tables[1], string)
            second, lower = rows(kets[0], tables[2], tables[3], string)
            block = (upper @ lower.T).reshape(len(first), shape[1], len(kets[0]), len(second), shape[3])
            total[np.ix_(first, second)] += block.transpose(0, 3, 1, 2, 4)

    share_out(add, comb(norb, left[0]), 1.0 * np.prod(shape) * comb(norb, left[0]) * comb(norb, left[1]))
    total = np.sum([sums[start] for start in sorted(sums)], axis=0).transpose(0, 2, 3, 1, 4)
    for axis, count in zip((0, 1, 3, 4), taken, strict=True):
        total = np.moveaxis(np.tensordot(_antisymmetric(norb, count), total, (1, axis)), 0, axis)
    return total


def _removals(norb: int, count: int, removed: int) -> tuple[Array, Array]:
    """(sets of orbitals, shorter strings): the string that becomes each when the set is annihilated in rising order,
    and the sign. That is 0 if there is none.
    """
    shorter, longer = (np.array(cistring.make_strings(range(norb), n), np.int64) for n in (count - removed, count))
    places, signs = np.zeros((2, comb(norb, removed), len(shorter)))
    for at, orbitals in enumerate(combinations(range(norb), removed)):
        mask = sum(1 << orbital for orbital in orbitals)
        is_free = shorter & mask == 0
        passed = sum(np.bitwise_count(shorter & ((1 << orbital) - 1)) for orbital in orbitals)
        places[at], signs[at] = is_free * np.searchsorted(longer, shorter | mask), is_free * (-1.0) ** passed
    return places.astype(int), signs


@cache
def _antisymmetric(norb: int, count: int) -> Array:
    """From sets of orbitals to all their orders."""
    matrix = np.zeros((*(norb,) * count, comb(norb, count)))
    for (at, orbitals), order in product(enumerate(combinations(range(norb), count)), permutations(range(count))):
        matrix[(*(orbitals[place] for place in order), at)] = np.linalg.det(np.eye(count)[list(order)])
    return matrix.reshape(-1, comb(norb, count))
