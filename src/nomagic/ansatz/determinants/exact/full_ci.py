"""The Hamiltonian over all determinants, by PySCF's kernels."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from pyscf import lib
from pyscf.fci import cistring, direct_nosym, direct_spin1, direct_spin1_symm, direct_uhf
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.determinants.exact.spin_functions import build_spin_functions, split_by_irrep
from nomagic.ansatz.determinants.hamiltonian.integrals import Integrals
from nomagic.runtime.threads import thread_count
from nomagic.solver.exact.davidson import Block

_MOST_IN_A_SUBMATRIX = 1200  # determinants
_WORTH_THREADS, _WORTH_SYMMETRY = 2e4, 4e3  # determinants


class FullCI:
    """H on vectors of determinants with (n_α, n_β) `electrons`. `tensors` are the two-electron integrals, whole."""

    def __init__(self, integrals: Integrals, tensors: Sequence[Array], electrons: tuple[int, int]) -> None:
        self._constant, self._electrons, self._size = integrals.constant, electrons, integrals.size
        self._shape = math.comb(self._size, electrons[0]), math.comb(self._size, electrons[1])
        self._module = direct_spin1 if integrals.spin_free else direct_uhf
        self._integrals: tuple[Array, object] = integrals.one_body[0], tensors[0]
        if not integrals.spin_free:
            self._integrals = integrals.one_body, list(tensors) * (3 // len(tensors))
        self._kernels = self._module if has_real_symmetry(tensors) else direct_nosym
        self._threads = thread_count() if math.prod(self._shape) > _WORTH_THREADS else 1

    def apply(self, vectors: Array, labels: Array | None = None, irrep: int = 0) -> Array:
        """With the orbitals' `labels`, the vectors must have that `irrep`, and only that part of H acts."""
        # The kernels take the beta strings in batches, so the spin with more strings plays that part.
        order = -1 if self._module is direct_spin1 and self._shape[0] > self._shape[1] else 1
        links, axes = self._links[::order], (0, 1)[::order]
        contract = partial(self._kernels.contract_2e, link_index=links)
        if labels is not None and self._kernels is direct_spin1 and vectors.shape[1] > _WORTH_SYMMETRY:
            contract = partial(direct_spin1_symm.contract_2e, link_index=links, orbsym=labels, wfnsym=irrep)
        with lib.with_omp_threads(self._threads):
            matrices = (np.ascontiguousarray(vector.reshape(self._shape).transpose(axes)) for vector in vectors)
            images = [
                contract(self._absorbed, matrix, self._size, self._electrons[::order])
                .reshape(matrix.shape)
                .transpose(axes)
                for matrix in matrices
            ]
        return np.array(images).reshape(vectors.shape) + self._constant * vectors

    def whole_block(self) -> Block:
        identity = partial(sparse.eye_array, len(self._diagonal), format="csr")
        return Block(None, self._diagonal + self._constant, self.apply, self._submatrix, identity)

    def spin_blocks(self, electrons: tuple[int, int], labels: Array) -> list[Block]:
        """For each irrep, the CSFs with S = S_z. Their bases are those of the members that have `electrons`."""
        multiplicity = self._electrons[0] - self._electrons[1] + 1
        functions = build_spin_functions(self._size, self._electrons, multiplicity)
        means = np.bincount(functions.of_determinants, self._diagonal) / np.bincount(functions.of_determinants)

        def block(irrep: int, chosen: Array, basis: sparse.csr_array) -> Block:
            def apply(vectors: Array) -> Array:
                return (basis @ self.apply(vectors @ basis, labels if labels.any() else None, irrep).T).T

            def submatrix(indices: Array) -> tuple[Array, Array]:
                part = basis[indices]
                firsts = np.sort(np.unique(part.indices, return_index=True)[1])
                if len(firsts) > _MOST_IN_A_SUBMATRIX:
                    count = max(int(np.searchsorted(part.indptr, firsts[_MOST_IN_A_SUBMATRIX], side="right")) - 1, 1)
                    indices, part = indices[:count], part[:count]
                determinants, matrix = self._submatrix(np.unique(part.indices))
                dense = part[:, determinants].toarray()
                return indices, dense @ matrix @ dense.T

            def at_sz() -> sparse.csr_array:
                if electrons == self._electrons:
                    return basis.T
                return build_spin_functions(self._size, electrons, multiplicity).matrix[:, chosen]

            diagonal = means[functions.of_functions[chosen]] + self._constant
            return Block((multiplicity, irrep), diagonal, apply, submatrix, at_sz, multiplicity)

        return [block(*part) for part in split_by_irrep(self._size, self._electrons, tuple(labels.tolist()))]

    def _submatrix(self, determinants: Array) -> tuple[Array, Array]:
        """PySCF takes the determinants that lie lowest, so the others are raised."""
        raised = np.full(len(self._diagonal), np.inf)
        raised[determinants] = self._diagonal[determinants]
        with lib.with_omp_threads(1):
            chosen, matrix = self._module.pspace(
                *self._integrals, self._size, self._electrons, raised, len(determinants)
            )
        return chosen, matrix + self._constant * np.eye(len(chosen))

    @cached_property
    def _diagonal(self) -> Array:
        with lib.with_omp_threads(self._threads):
            return np.ravel(self._module.make_hdiag(*self._integrals, self._size, self._electrons))

    @cached_property
    def _absorbed(self) -> object:
        return self._kernels.absorb_h1e(*self._integrals, self._size, self._electrons, 0.5)

    @cached_property
    def _links(self) -> tuple[Array, ...]:
        link = cistring.gen_linkstr_index if self._kernels is direct_nosym else cistring.gen_linkstr_index_trilidx
        with lib.with_omp_threads(1):
            return tuple(link(range(self._size), count) for count in self._electrons)


def has_real_symmetry(tensors: Sequence[Array]) -> bool:
    """Whether (pq|rs) = (qp|rs), as for real orbitals. A model's exchange or pair hopping can lack that."""
    return all(abs(tensor - tensor.swapaxes(0, 1)).max() <= 1e-12 * abs(tensor).max() for tensor in tensors)
