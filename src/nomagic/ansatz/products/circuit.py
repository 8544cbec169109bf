"""S and H between two product states as a straight-line program of multiply-adds.

The sites are halved recursively. For a range with halves l and r, S = S_l S_r, and H = H_l S_r + S_l H_r plus the terms
that straddle the cut, each a product of two strings that many terms share. So the length grows with sites plus terms.
Nothing is divided, so a site's overlap may be exactly zero, and a product too small for a double is a harmless zero.
Running the program backwards gives the gradient. Complex numbers are compiled into pairs of real registers.
"""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nomagic.ansatz.products.terms import Factors, TermSum
from nomagic.arrays import Array


class Circuit(NamedTuple):
    """First register[loads[q, 0]] += row[q] · ket[loads[q, 1]] with row = bra @ `bra_map`, all as real numbers.

    Then register[steps[s, 0]] += weights[s] · register[steps[s, 1]] · register[steps[s, 2]]. Register 0 holds 1.
    """

    bra_map: sparse.csr_array
    loads: Array
    steps: Array
    weights: Array
    outputs: Array  # the registers of S, then of H: real part, and imaginary part if there is one
    registers: int


def compile_circuit(operator: TermSum, dimensions: Array, is_complex: bool) -> Circuit:
    builder = _Builder(operator, dimensions)
    overlap = builder.string(0, len(dimensions), ())
    hamiltonian = builder.node()
    builder.steps.append((hamiltonian, overlap, 0, operator.terms.get((), 0)))
    terms = [(factors, value) for factors, value in operator.terms.items() if factors]
    if terms:
        builder.steps.append((hamiltonian, builder.sum(0, len(dimensions), terms), 0, 1))

    starts = np.cumsum(dimensions) - dimensions
    loads = np.array([(node, starts[site] + x) for node, site, matrix in builder.leaves for x in range(len(matrix))])
    blocks = sparse.block_diag([matrix for _, _, matrix in builder.leaves], format="csr")
    pick = sparse.csr_array(
        (np.ones(len(loads)), (loads[:, 1], np.arange(len(loads)))), shape=(dimensions.sum(), len(loads))
    )
    bra_map = sparse.csr_array(pick @ blocks)
    steps, weights = (
        np.array([step[:3] for step in builder.steps]),
        np.array([step[3] for step in builder.steps], dtype=complex),
    )
    outputs = np.array([overlap, hamiltonian])
    if is_complex:
        return _as_real(Circuit(bra_map, loads, steps, weights, outputs, builder.count))
    return Circuit(bra_map.real, loads, steps, weights.real.copy(), outputs, builder.count)


class _Builder:
    def __init__(self, operator: TermSum, dimensions: Array) -> None:
        self._matrices, self._dimensions = operator.matrices, dimensions
        self._strings: dict[tuple[int, int, Factors], int] = {}
        self.leaves: list[tuple[int, int, Array]] = []
        self.steps: list[tuple[int, int, int, complex]] = []
        self.count = 1

    def node(self) -> int:
        self.count += 1
        return self.count - 1

    def string(self, low: int, high: int, factors: Factors) -> int:
        """The register of the product over sites low to high, with the identity where `factors` has nothing."""
        if (low, high, factors) not in self._strings:
            if high - low == 1:
                node = self._leaf(low, self._matrices[factors[0][1]] if factors else np.eye(self._dimensions[low]))
            else:
                self.steps.append((node := self.node(), *self._halves(low, high, factors), 1))
            self._strings[low, high, factors] = node
        return self._strings[low, high, factors]

    def sum(self, low: int, high: int, terms: list[tuple[Factors, complex]]) -> int:
        """The register of a sum of terms that lie within the sites low to high."""
        if high - low == 1:
            return self._leaf(low, np.sum([value * self._matrices[factors[0][1]] for factors, value in terms], axis=0))
        middle, node, groups = (low + high) // 2, self.node(), defaultdict(list)
        for term in terms:
            groups[term[0][0][0] < middle, term[0][-1][0] < middle].append(term)
        if left := groups[True, True]:
            self.steps.append((node, self.sum(low, middle, left), self.string(middle, high, ()), 1))
        if right := groups[False, False]:
            self.steps.append((node, self.string(low, middle, ()), self.sum(middle, high, right), 1))
        for factors, value in groups[True, False]:
            self.steps.append((node, *self._halves(low, high, factors), value))
        return node

    def _halves(self, low: int, high: int, factors: Factors) -> tuple[int, int]:
        middle = (low + high) // 2
        cut = bisect_left(factors, (middle, -1))
        return self.string(low, middle, factors[:cut]), self.string(middle, high, factors[cut:])

    def _leaf(self, site: int, matrix: Array) -> int:
        self.leaves.append((node := self.node(), site, matrix))
        return node


def _as_real(circuit: Circuit) -> Circuit:
    """Register n becomes 2n and 2n + 1. A product of parts a and b carries the phase i^(a+b)."""
    parts = np.array([(out, a, b) for out in (0, 1) for a in (0, 1) for b in (0, 1)])
    phases = 1j ** (parts[:, 1] + parts[:, 2] - parts[:, 0])
    steps = (2 * circuit.steps[:, None] + parts).reshape(-1, 3)
    weights = (circuit.weights[:, None] * phases).real.ravel()
    used = (weights != 0) & (steps[:, 2] != 1)
    # A load for each (output part, ket part); its row entry is a real combination of the conjugated bra's two parts.
    load_parts = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    mixing = np.outer([1, -1j], 1j ** (load_parts[:, 1] - load_parts[:, 0]))
    bra_map = sparse.csr_array(sparse.kron(circuit.bra_map, mixing).real)
    loads = (2 * circuit.loads[:, None] + load_parts).reshape(-1, 2)
    outputs = (2 * circuit.outputs[:, None] + np.arange(2)).ravel()
    return Circuit(bra_map, loads, steps[used], weights[used], outputs, 2 * circuit.registers)
