"""S and H between two product states as a straight-line program of multiply-adds.

The sites are halved recursively. For a range with halves l and r, S = S_l S_r, and H = H_l S_r + S_l H_r plus the terms
that straddle the cut, each a product of two strings that many terms share. So the length grows with sites plus terms.
Nothing is divided, so a site's overlap may be exactly zero, and a product too small for a double is a harmless zero.
Running the program backwards gives the gradient. Complex numbers are compiled into pairs of real registers.
"""

from bisect import bisect_left
from collections import defaultdict
from functools import reduce
from operator import add, attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nomagic.aliases import Array
from nomagic.ansatz.products.terms import Factors, Matrix, TermSum

Program = tuple[Array, Array, Array, Array]  # the part of a circuit that compiled code reads


class Circuit(NamedTuple):
    """First each site fills its leaves: registers from 1 on (2 if complex) take the products of a matrix with the
    site's part of the ket. `bra @ bra_map` holds those matrices, all as real numbers.

    Then register[steps[s, 0]] += weights[s] · register[steps[s, 1]] · register[steps[s, 2]]. Register 0 holds 1.
    """

    bra_map: sparse.csr_array
    sites: Array  # (sites, 2): the rows and the columns of each one's matrix
    steps: Array
    weights: Array
    outputs: Array  # the registers of S, then of H: real part, and imaginary part if there is one
    registers: int

    @property
    def program(self) -> Program:
        return self.sites, self.steps, self.weights, self.outputs

    @property
    def work(self) -> float:
        """For one pair with its gradient: about the floating-point operations that its time would buy."""
        return 25.0 * len(self.steps) + 6.0 * self.bra_map.shape[1]


class Circuits:
    """An operator's circuit for real components and that for complex ones, each compiled when it is first needed."""

    def __init__(self, operator: TermSum, dimensions: Array) -> None:
        self._operator, self._dimensions, self._is_real = operator, dimensions, operator.is_real
        self._compiled: dict[bool, Circuit] = {}

    def suited_to(self, *components: Array) -> Circuit:
        is_complex = not self._is_real or any(map(np.iscomplexobj, components))
        if is_complex not in self._compiled:
            self._compiled[is_complex] = compile_circuit(self._operator, self._dimensions, is_complex)
        return self._compiled[is_complex]


def compile_circuit(operator: TermSum, dimensions: Array, is_complex: bool) -> Circuit:
    """The circuit of <bra|ket> and <bra|operator|ket>, for sites with those `dimensions`."""
    builder = _Builder(operator, dimensions)
    overlap = builder.string(0, len(dimensions), ())
    hamiltonian = builder.node()
    builder.steps.append((hamiltonian, overlap, 0, operator.terms.get((), 0)))
    terms = [(factors, value) for factors, value in operator.terms.items() if factors]
    if terms:
        builder.steps.append((hamiltonian, builder.sum(0, len(dimensions), terms), 0, 1))

    leaves = [node for site in builder.leaves for node, _ in site]
    renumbered = np.argsort([0, *leaves, *np.setdiff1d(np.arange(1, builder.count), leaves)])
    steps = renumbered[np.array([step[:3] for step in builder.steps])]
    weights, outputs = np.array([step[3] for step in builder.steps], dtype=complex), renumbered[[overlap, hamiltonian]]
    sites = np.column_stack([list(map(len, builder.leaves)), dimensions])
    to_real = _real_rows if is_complex else attrgetter("real")
    maps = [_side_by_side([to_real(matrix) for _, matrix in site]) for site in builder.leaves]
    circuit = Circuit(sparse.csr_array(sparse.block_diag(maps)), sites, steps, weights, outputs, builder.count)
    return _as_real(circuit) if is_complex else circuit._replace(weights=weights.real.copy())


def _side_by_side(matrices: list[Matrix]) -> Matrix:
    if any(map(sparse.issparse, matrices)):
        return sparse.hstack([sparse.coo_array(matrix) for matrix in matrices])
    return np.hstack(matrices)


def _real_rows(matrix: Matrix) -> Matrix:
    """From the parts of a bra to the two rows that give the real and the imaginary part of bra† M ket."""
    kron = sparse.kron if sparse.issparse(matrix) else np.kron
    return _side_by_side([kron(matrix, phase * np.array([[1, 1j], [-1j, 1]])).real for phase in (1, -1j)])


class _Builder:
    def __init__(self, operator: TermSum, dimensions: Array) -> None:
        self._matrices, self._dimensions = operator.matrices, dimensions
        self._strings: dict[tuple[int, int, Factors], int] = {}
        self.leaves: list[list[tuple[int, Matrix]]] = [[] for _ in dimensions]
        self.steps: list[tuple[int, int, int, complex]] = []
        self.count = 1

    def node(self) -> int:
        self.count += 1
        return self.count - 1

    def string(self, low: int, high: int, factors: Factors) -> int:
        """The register of the product over sites low to high, with the identity where `factors` has nothing."""
        if (low, high, factors) not in self._strings:
            if high - low == 1:
                size = self._dimensions[low]
                identity = np.eye if size <= 16 else sparse.eye_array
                node = self._leaf(low, self._matrices[factors[0][1]] if factors else identity(size))
            else:
                self.steps.append((node := self.node(), *self._halves(low, high, factors), 1))
            self._strings[low, high, factors] = node
        return self._strings[low, high, factors]

    def sum(self, low: int, high: int, terms: list[tuple[Factors, complex]]) -> int:
        """The register of a sum of terms that lie within the sites low to high."""
        if high - low == 1:
            return self._leaf(low, reduce(add, (value * self._matrices[factors[0][1]] for factors, value in terms)))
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

    def _leaf(self, site: int, matrix: Matrix) -> int:
        self.leaves[site].append((node := self.node(), matrix))
        return node


def _as_real(circuit: Circuit) -> Circuit:
    """Register n becomes 2n and 2n + 1. A product of parts a and b carries the phase i^(a+b)."""
    parts = np.array([(out, a, b) for out in (0, 1) for a in (0, 1) for b in (0, 1)])
    phases = 1j ** (parts[:, 1] + parts[:, 2] - parts[:, 0])
    steps = (2 * circuit.steps[:, None] + parts).reshape(-1, 3)
    weights = (circuit.weights[:, None] * phases).real.ravel()
    used = (weights != 0) & (steps[:, 2] != 1)
    outputs = (2 * circuit.outputs[:, None] + np.arange(2)).ravel()
    return Circuit(circuit.bra_map, 2 * circuit.sites, steps[used], weights[used], outputs, 2 * circuit.registers)
