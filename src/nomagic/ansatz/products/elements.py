"""Running a circuit for every pair of product states, eight kets at a time."""

from functools import partial

import numpy as np

from nomagic.aliases import Array
from nomagic.ansatz.products.circuit import Circuit, Circuits, Program
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, Pointer, address, advance, fma, load, splat, store
from nomagic.runtime.native import empty_aligned, from_lanes, into_lanes
from nomagic.runtime.threads import share_out
from nomagic.solver.core import MatrixElements


class ProductBras:
    def __init__(self, circuits: Circuits, components: Array) -> None:
        self._circuits, self._components = circuits, components
        self._rows: dict[type, Array] = {}

    def elements(self, kets: Array, *, gradient: bool = False) -> MatrixElements:
        """S and H, each (L, K), between these L bras and the `kets` (K, P)."""
        circuit = self._circuits.suited_to(self._components, kets)
        dtype = complex if len(circuit.outputs) == 4 else float
        if dtype not in self._rows:
            self._rows[dtype] = np.ascontiguousarray(_as_real(self._components, dtype) @ circuit.bra_map)
        rows, packed = self._rows[dtype], into_lanes(_as_real(kets, dtype), LANES)
        values = np.empty((len(circuit.outputs), len(rows), len(packed) * LANES))

        def task(start: int, stop: int) -> None:
            _evaluate(circuit.program, rows, packed, start, stop, values, empty_aligned(circuit.registers, LANES))

        share_out(task, len(rows), values[0].size * circuit.work / 3)
        overlap, hamiltonian = (values if dtype is float else values[::2] + 1j * values[1::2])[:, :, : len(kets)]
        return MatrixElements(overlap, hamiltonian, partial(_gradient, circuit, rows, packed))


def _as_real(components: Array, dtype: type) -> Array:
    return np.ascontiguousarray(components, dtype=dtype).view(float)


def _gradient(circuit: Circuit, rows: Array, kets: Array, of_hamiltonian: Array, of_overlap: Array) -> Array:
    """Differentiates the real part of the weighted sum, which fixes the analytic derivative."""
    count, total = of_overlap.shape[1], np.zeros(kets.shape)
    seeds = np.zeros((len(circuit.outputs), len(rows), len(kets) * LANES))
    parts = [(weights.real, -weights.imag)[: len(seeds) // 2] for weights in (of_overlap, of_hamiltonian)]
    seeds[:, :, :count] = [*parts[0], *parts[1]]

    def task(start: int, stop: int) -> None:
        scratch = empty_aligned(3, max(circuit.registers, circuit.sites[:, 1].max()), LANES)
        _differentiate(circuit.program, rows, kets, start, stop, seeds, total, circuit.registers, scratch)

    share_out(task, len(total), seeds[0].size * circuit.work)
    return np.ascontiguousarray(from_lanes(total, count)).view(complex if len(seeds) == 4 else float).conj()


@compiled
def _run(program: Program, rows: Array, bra: int, kets: Array, block: int, registers: Array) -> None:
    sites, steps, weights, outputs = program
    ket, values = address(kets, block * kets.shape[1] * LANES), address(registers, 0)
    store(values, LANES, splat(0.0))
    store(values, 0, splat(1.0))
    matrix, leaf = address(rows, bra * rows.shape[1]), len(outputs) // 2 * LANES
    for site in range(len(sites)):
        leaves, size = sites[site, 0], sites[site, 1]
        _transform(leaves, size, matrix, size, 1, ket, LANES, advance(values, leaf), LANES)
        matrix, ket, leaf = advance(matrix, leaves * size), advance(ket, size * LANES), leaf + leaves * LANES
    for at in range(leaf, registers.size, LANES):
        store(values, at, splat(0.0))
    for s in range(len(steps)):
        target, scaled = steps[s, 0] * LANES, splat(weights[s]) * load(values, steps[s, 1] * LANES)
        store(values, target, fma(scaled, load(values, steps[s, 2] * LANES), load(values, target)))


@compiled
def _evaluate(program: Program, rows: Array, kets: Array, start: int, stop: int, out: Array, registers: Array) -> None:
    outputs = program[3]
    for block in range(len(kets)):
        for bra in range(start, stop):
            _run(program, rows, bra, kets, block, registers)
            for index in range(len(outputs)):
                at = ((index * len(rows) + bra) * len(kets) + block) * LANES
                store(address(out, 0), at, load(address(registers, 0), outputs[index] * LANES))


@compiled
def _differentiate(
    program: Program, rows: Array, kets: Array, start: int, stop: int, seeds: Array, out: Array, used: int, spare: Array
) -> None:
    """The program backwards, from `seeds` at its outputs. It has `used` registers."""
    sites, steps, weights, outputs = program
    registers, adjoints, by_site = spare[0, :used], spare[1, :used], spare[2]
    values, slopes = address(registers, 0), address(adjoints, 0)
    for block in range(start, stop):
        total = address(out, block * kets.shape[1] * LANES)
        for bra in range(len(rows)):
            _run(program, rows, bra, kets, block, registers)
            for at in range(0, adjoints.size, LANES):
                store(slopes, at, splat(0.0))
            for index in range(len(outputs)):
                at = ((index * len(rows) + bra) * len(kets) + block) * LANES
                store(slopes, outputs[index] * LANES, load(address(seeds, 0), at))
            for s in range(len(steps) - 1, -1, -1):
                left, right = steps[s, 1] * LANES, steps[s, 2] * LANES
                slope = splat(weights[s]) * load(slopes, steps[s, 0] * LANES)
                store(slopes, left, fma(slope, load(values, right), load(slopes, left)))
                store(slopes, right, fma(slope, load(values, left), load(slopes, right)))
            matrix, leaf, target = address(rows, bra * rows.shape[1]), len(outputs) // 2 * LANES, total
            for site in range(len(sites)):
                leaves, size = sites[site, 0], sites[site, 1]
                _transform(size, leaves, matrix, 1, size, advance(slopes, leaf), LANES, address(by_site, 0), LANES)
                for at in range(0, size * LANES, LANES):
                    store(target, at, load(target, at) + load(address(by_site, 0), at))
                matrix, target = advance(matrix, leaves * size), advance(target, size * LANES)
                leaf += leaves * LANES


@compiled
def _transform(
    rows: int, inner: int, a: Pointer, a_row: int, a_column: int, b: Pointer, b_row: int, out: Pointer, out_row: int
) -> None:
    """out[i] = Σ_p a[i, p] b[p], for scalars a and lanes b.

    Five rows at a time keep the multiply-add units busy and fit in sixteen registers. A short last group repeats a row.
    """
    last = rows - 1
    for i0 in range(0, rows, 5):
        i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
        sum0 = sum1 = sum2 = sum3 = sum4 = splat(0.0)
        for p in range(inner):
            column, lanes = advance(a, p * a_column), load(b, p * b_row)
            sum0 = fma(splat(column[i0 * a_row]), lanes, sum0)
            sum1 = fma(splat(column[i1 * a_row]), lanes, sum1)
            sum2 = fma(splat(column[i2 * a_row]), lanes, sum2)
            sum3 = fma(splat(column[i3 * a_row]), lanes, sum3)
            sum4 = fma(splat(column[i4 * a_row]), lanes, sum4)
        store(out, i0 * out_row, sum0)
        store(out, i1 * out_row, sum1)
        store(out, i2 * out_row, sum2)
        store(out, i3 * out_row, sum3)
        store(out, i4 * out_row, sum4)
