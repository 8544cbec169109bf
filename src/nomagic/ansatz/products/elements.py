"""Running a circuit for every pair of product states, eight kets at a time."""

from dataclasses import dataclass

import numpy as np

from nomagic.ansatz.products.circuit import Circuit
from nomagic.arrays import Array
from nomagic.runtime.jit import compiled
from nomagic.runtime.lanes import LANES, address, fma, load, splat, store
from nomagic.runtime.small_matrices import empty_aligned, into_lanes
from nomagic.runtime.threads import share_out

_WORK_FOR_A_STEP = 60  # about the flops that the time of one step on eight lanes would buy


class ProductBras:
    def __init__(self, circuit: Circuit, components: Array) -> None:
        self.circuit, self.dtype = circuit, complex if len(circuit.outputs) == 4 else float
        self.rows = np.ascontiguousarray(self.as_real(components) @ circuit.bra_map)

    def as_real(self, components: Array) -> Array:
        return np.ascontiguousarray(components, dtype=self.dtype).view(float)

    def work(self, blocks: int) -> float:
        return _WORK_FOR_A_STEP * len(self.rows) * blocks * (len(self.circuit.steps) + len(self.circuit.loads))

    def elements(self, kets: Array, *, gradient: bool = False) -> "ProductElements":
        circuit, packed = self.circuit, into_lanes(self.as_real(kets))
        values = np.empty((len(circuit.outputs), len(self.rows), len(packed) * LANES))

        def task(start: int, stop: int) -> None:
            _evaluate(*circuit[1:5], self.rows, packed, start, stop, values, empty_aligned(circuit.registers, LANES))

        share_out(task, len(self.rows), self.work(len(packed)))
        overlap, hamiltonian = (values if self.dtype is float else values[::2] + 1j * values[1::2])[:, :, : len(kets)]
        return ProductElements(overlap, hamiltonian, self, packed)


@dataclass(frozen=True)
class ProductElements:
    overlap: Array
    hamiltonian: Array
    _bras: ProductBras
    _kets: Array

    def gradient(self, of_hamiltonian: Array, of_overlap: Array) -> Array:
        """Differentiates the real part of the weighted sum, which fixes the analytic derivative."""
        bras, circuit, count = self._bras, self._bras.circuit, self.overlap.shape[1]
        seeds = np.zeros((len(circuit.outputs), len(bras.rows), len(self._kets) * LANES))
        parts = [(weights.real, -weights.imag)[: len(seeds) // 2] for weights in (of_overlap, of_hamiltonian)]
        seeds[:, :, :count] = [*parts[0], *parts[1]]
        total = np.zeros(self._kets.shape)

        def task(start: int, stop: int) -> None:
            scratch = empty_aligned(2, circuit.registers, LANES)
            _differentiate(*circuit[1:5], bras.rows, self._kets, start, stop, seeds, total, scratch[0], scratch[1])

        share_out(task, len(total), 3 * bras.work(len(total)))
        return (
            np.ascontiguousarray(total.swapaxes(1, 2).reshape(len(total) * LANES, -1)[:count]).view(bras.dtype).conj()
        )


@compiled
def _run(
    loads: Array, steps: Array, weights: Array, rows: Array, bra: int, kets: Array, block: int, registers: Array
) -> None:
    ket, values = address(kets, block * kets.shape[1] * LANES), address(registers, 0)
    store(values, 0, splat(1.0))
    for at in range(LANES, registers.size, LANES):
        store(values, at, splat(0.0))
    for q in range(len(loads)):
        target = loads[q, 0] * LANES
        store(values, target, fma(splat(rows[bra, q]), load(ket, loads[q, 1] * LANES), load(values, target)))
    for s in range(len(steps)):
        target, scaled = steps[s, 0] * LANES, splat(weights[s]) * load(values, steps[s, 1] * LANES)
        store(values, target, fma(scaled, load(values, steps[s, 2] * LANES), load(values, target)))


@compiled
def _evaluate(
    loads: Array,
    steps: Array,
    weights: Array,
    outputs: Array,
    rows: Array,
    kets: Array,
    start: int,
    stop: int,
    out: Array,
    registers: Array,
) -> None:
    for block in range(len(kets)):
        for bra in range(start, stop):
            _run(loads, steps, weights, rows, bra, kets, block, registers)
            for index in range(len(outputs)):
                at = ((index * len(rows) + bra) * len(kets) + block) * LANES
                store(address(out, 0), at, load(address(registers, 0), outputs[index] * LANES))


@compiled
def _differentiate(
    loads: Array,
    steps: Array,
    weights: Array,
    outputs: Array,
    rows: Array,
    kets: Array,
    start: int,
    stop: int,
    seeds: Array,
    out: Array,
    registers: Array,
    adjoints: Array,
) -> None:
    values, slopes = address(registers, 0), address(adjoints, 0)
    for block in range(start, stop):
        total = address(out, block * kets.shape[1] * LANES)
        for bra in range(len(rows)):
            _run(loads, steps, weights, rows, bra, kets, block, registers)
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
            for q in range(len(loads)):
                at = loads[q, 1] * LANES
                store(total, at, fma(splat(rows[bra, q]), load(slopes, loads[q, 0] * LANES), load(total, at)))
