"""Finding the translations of a Hamiltonian whose sites are numbered along a ring, or row by row."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from nomagic.aliases import Array
from nomagic.solver.symmetry import Symmetry


class Operation(NamedTuple):
    """It takes a component's row x to x[sources] * signs."""

    sources: Array
    signs: Array

    def then(self, other: "Operation") -> "Operation":
        """The product that applies this operation first."""
        return Operation(self.sources[other.sources], self.signs[other.sources] * other.signs)

    @property
    def key(self) -> bytes:
        """The same for two operations that differ by an overall sign."""
        return ((self.sources + 1) * np.sign(self.signs * self.signs[0])).astype(np.int32).tobytes()


#: What a permutation of the sites does to a component, or None if it is no symmetry.
SiteAction = Callable[[Array], Operation | None]


def translation_symmetry(sites: int, action: SiteAction, real: bool) -> Symmetry:
    """The largest group of shifts along the rows and columns of some rectangle of the sites.

    With `real` components, momenta k and −k are degenerate and share one sector, whose projector is real.
    """
    best: list[tuple[Operation, int]] = []
    for width in reversed(divisors(sites)):
        grid = np.arange(sites).reshape(-1, width)
        shifts = [shift for axis in (1, 0) if (shift := _shortest_shift(grid, axis, action))]
        if math.prod(order for _, order in shifts) > math.prod(order for _, order in best):
            best = shifts
        if math.prod(order for _, order in best) == sites:
            break
    orders = np.array([order for _, order in best], dtype=int)
    powers = np.array(list(product(*map(range, orders))), dtype=int)
    identity = action(np.arange(sites))
    assert identity is not None
    operations = [identity]
    for generator, order in best:
        steps = [identity]
        for _ in range(order - 1):
            steps.append(steps[-1].then(generator))
        operations = [operation.then(step) for operation in operations for step in steps]

    characters = np.real_if_close(np.exp(-2j * np.pi * (powers / orders) @ powers.T))
    sectors = {}
    for momentum, row in zip(powers, characters, strict=True):
        opposite = tuple(-momentum % orders)
        if real and opposite < tuple(momentum):
            continue
        weights = row / len(powers)
        axes = ("k",) if len(best) == 1 else ("kx", "ky")
        name = ",".join(
            f"{axis}={m}/{order}" if m else f"{axis}=0" for axis, m, order in zip(axes, momentum, orders, strict=False)
        )
        sectors[name] = weights.real * (1 if opposite == tuple(momentum) else 2) if real else weights
    name = f"{' x '.join(map(str, orders))} translations" if best else ""
    sources, signs = map(np.array, zip(*operations, strict=True))
    return Symmetry(name, sources, signs, characters, sectors)


def divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def _shortest_shift(grid: Array, axis: int, action: SiteAction) -> tuple[Operation, int] | None:
    for step in divisors(grid.shape[axis])[:-1]:
        if operation := action(np.roll(grid, step, axis).ravel()):
            return operation, grid.shape[axis] // step
    return None
