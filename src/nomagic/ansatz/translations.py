"""Finding the translations of a Hamiltonian whose sites are numbered along a ring, or row by row."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.symmetry import Symmetry


def translation_symmetry(
    sites: int, commutes: Callable[[Array], bool], sources: Callable[[Array], Array], real: bool
) -> Symmetry:
    """The largest group of shifts along the rows and columns of some rectangle of the sites.

    `commutes` tests a permutation of the sites, and `sources` turns one into a permutation of a component's row. With
    `real` components, momenta k and −k are degenerate and share one sector, whose projector is real.
    """
    best: list[tuple[Array, int]] = []
    for width in reversed(_divisors(sites)):
        grid = np.arange(sites).reshape(-1, width)
        found = [shift for axis in (1, 0) if (shift := _shortest_shift(grid, axis, commutes))]
        if math.prod(order for _, order in found) > math.prod(order for _, order in best):
            best = found
        if math.prod(order for _, order in best) == sites:
            break
    orders = np.array([order for _, order in best], dtype=int)
    powers = np.array(list(product(*map(range, orders))), dtype=int)
    permutations = [np.arange(sites)]
    for generator, order in best:
        steps = [np.arange(sites)]
        for _ in range(order - 1):
            steps.append(steps[-1][generator])
        permutations = [permutation[step] for permutation in permutations for step in steps]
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
    rows = np.array([sources(permutation) for permutation in permutations])
    name = f"{' x '.join(map(str, orders))} translations" if best else ""
    return Symmetry(name, rows, np.ones(rows.shape), characters, sectors)


def _divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def _shortest_shift(grid: Array, axis: int, commutes: Callable[[Array], bool]) -> tuple[Array, int] | None:
    for step in _divisors(grid.shape[axis])[:-1]:
        if commutes(permutation := np.roll(grid, step, axis).ravel()):
            return permutation, grid.shape[axis] // step
    return None
