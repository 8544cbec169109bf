"""A sum of products of local matrices, in a form in which equal terms look equal."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import starmap
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.coefficients import HERMITIAN_TOLERANCE

Matrix: TypeAlias = Array | sparse.sparray
Factors = tuple[tuple[int, int], ...]  # (site, index of a matrix), by ascending site


class TermSum:
    """Σ terms[factors] Π matrices[index], with the product over the (site, index) of the factors.

    Each local matrix is scaled so that its first large element is 1, and stored once. Identities are dropped.
    """

    def __init__(self) -> None:
        self.matrices: list[Matrix] = []  # sparse, for blocks of sites
        self.terms: dict[Factors, complex] = defaultdict(complex)
        self._indices: dict[bytes, int] = {}
        self._seen: dict[bytes, tuple[int | None, complex]] = {}

    def add(self, coefficient: complex, factors: Iterable[tuple[int, Array]]) -> None:
        key, scale = self._canonical(factors)
        self.terms[key] += coefficient * scale

    @property
    def is_real(self) -> bool:
        values = np.array(list(self.terms.values()), dtype=complex)
        has_real_values = bool((abs(values.imag) <= 1e-14 * abs(values).max(initial=0)).all())
        return has_real_values and not any(map(np.iscomplexobj, self.matrices))

    def commutes_with(self, sites: Array | None = None, local: Callable[[Array], Array] = np.asarray) -> bool:
        """Whether moving each site j to `sites[j]`, and changing each matrix by `local`, gives the same terms back."""
        for factors, value in self.terms.items():
            moved = ((site if sites is None else int(sites[site]), local(self.matrices[at])) for site, at in factors)
            key, scale = self._canonical(moved)
            if abs(self.terms.get(key, 0) - value * scale) > 1e-13 * abs(value):
                return False
        return True

    def non_hermitian_term(self, dimensions: Array) -> Factors | None:
        """A term of H − H† that nothing cancels."""
        remainder = defaultdict(complex, self.terms)
        for factors, value in self.terms.items():
            key, scale = self._canonical((site, self.matrices[index].conj().T) for site, index in factors)
            remainder[key] -= np.conj(value) * scale
        least = HERMITIAN_TOLERANCE * max(map(abs, self.terms.values()), default=0)
        unmatched = {factors: value for factors, value in remainder.items() if abs(value) > least}
        if not unmatched:
            return None
        # Terms may still cancel in groups, as in (A + B)† = A + B. A generic matrix element shows whether they do.
        rng = np.random.default_rng(0)
        vectors = [rng.normal(size=(2, size)) + 1j * rng.normal(size=(2, size)) for size in dimensions]

        def logarithm(site: int, index: int) -> complex:
            left, right = vectors[site]
            return np.log(left @ self.matrices[index] @ right / (left @ right))

        logarithms = np.array([np.log(value) + sum(starmap(logarithm, term)) for term, value in unmatched.items()])
        values = np.exp(logarithms - logarithms.real.max())
        return None if abs(values.sum()) < 100 * HERMITIAN_TOLERANCE else next(iter(unmatched))

    def _canonical(self, factors: Iterable[tuple[int, Array]]) -> tuple[Factors, complex]:
        key, total = [], 1 + 0j
        for site, matrix in factors:
            raw = matrix.dtype.char.encode() + matrix.tobytes()
            if raw not in self._seen:
                self._seen[raw] = self._register(matrix)
            index, scale = self._seen[raw]
            total *= scale
            if index is not None:
                key.append((site, index))
        return tuple(sorted(key)), total

    def _register(self, matrix: Array) -> tuple[int | None, complex]:
        sizes = abs(matrix).ravel()
        scale = complex(matrix.flat[np.argmax(sizes >= (1 - 1e-9) * sizes.max())])
        if scale == 0 or np.array_equal(matrix, scale * np.eye(len(matrix))):
            return None, scale
        scaled = matrix / scale
        index = self._indices.setdefault((scaled.round(13) + 0.0).tobytes(), len(self.matrices))
        if index == len(self.matrices):
            self.matrices.append(scaled if abs(scaled.imag).max() > 1e-15 else scaled.real.copy())
        return index, scale
