"""Strongly contracted NEVPT2 for a CI vector, by PySCF's formulas, and whether there is room for it."""

import math
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf.mrpt import nevpt2

from nomagic.aliases import Array
from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.chemistry.outer.higher_densities import HigherDensities
from nomagic.chemistry.outer.space import OuterSpace
from nomagic.errors import InputError
from nomagic.runtime.memory import require_memory

_WORTH_A_PLAN = 500  # elements of an operand


def nevpt2_bytes(ncas: int, length: int) -> float:
    """Beside the integrals, for a vector of that `length`."""
    return 8.0 * ((2 * ncas + 6) * length + 12 * ncas**6)


def require_room_for_nevpt2(ncas: int, nelecas: tuple[int, int], max_memory: float | None, instead: str) -> int:
    """Refuse a space that is too large, with the advice to use another method `instead`. Return the vector's length."""
    length = math.prod(math.comb(ncas, count) for count in nelecas)
    advice = f"use {instead}, which needs no CI vector"
    if length > LONGEST_VECTOR:
        raise InputError(
            f"NEVPT2 needs the CI vector, and that of {sum(nelecas)} electrons in {ncas} orbitals has {length:.1e} "
            f"entries, where the limit is {LONGEST_VECTOR:.1e}: {advice}"
        )
    require_memory({advice: nevpt2_bytes(ncas, length)}, max_memory)
    return length


class _Contracted(np.ndarray):
    """An array whose `einsum` goes through matrix products. PySCF's plain loops take some thirty times as long."""

    def __array_function__(
        self, function: Callable[..., Any], types: Iterable[type], arguments: Iterable[Any], options: Mapping[str, Any]
    ) -> object:
        if function is not np.einsum:
            return super().__array_function__(function, types, arguments, options)
        formula, *given = arguments
        operands = list(map(np.asarray, given))
        sizes = [operand.size for operand in operands]
        is_large = len(operands) > 1 and min(sizes) > 0 and max(sizes) > _WORTH_A_PLAN
        return np.asarray(np.einsum(formula, *operands, optimize=is_large and ("greedy", 2**40))).view(_Contracted)


def nevpt2_energy(space: OuterSpace, ci: Array, nelecas: tuple[int, int]) -> float:
    """The correction in hartree, for a vector over the active orbitals of the `space`.

    PySCF has a function for each class of excitation. They get our densities, which cost a fraction of its own.
    """
    higher = HigherDensities(ci, nelecas, np.ascontiguousarray(space.active_integrals[1]))
    densities = {str(rank): higher.pdm(rank) for rank in (1, 2, 3)}
    densities["f3ca"] = higher.contract_4pdm(creating=False)
    densities["f3ac"] = higher.contract_4pdm(creating=True).swapaxes(4, 5)
    del higher
    dms, eris = (
        {name: array.view(_Contracted) for name, array in side.items()} for side in (densities, _blocks(space))
    )
    sizes = {"ncore": space.ncore, "ncas": space.ncas, "nelecas": nelecas}
    mc = SimpleNamespace(**sizes, mo_coeff=np.eye(len(space.levels)), mo_energy=space.levels, fcisolver=None)
    classes = [nevpt2.Sr(mc, ci, dms, eris), nevpt2.Si(mc, ci, dms, eris)]
    classes += [part(mc, dms, eris) for part in (nevpt2.Sijr, nevpt2.Srsi, nevpt2.Srs, nevpt2.Sij, nevpt2.Sir)]
    return _core_to_virtual(space) + float(sum(energy for _, energy in classes))


def _blocks(space: OuterSpace) -> dict[str, Array]:
    """PySCF's, whose letters mean any orbital (p), core, active and virtual. What it never reads is left zero."""
    core, active, tensor, count = space.ncore, space.ncas, space.two_body, len(space.levels)
    lower, upper, virtual = slice(core + active), slice(core, None), slice(core + active, None)
    one_body, ppaa = np.zeros((count, count)), np.zeros((count, count, active, active))
    one_body[upper, lower], ppaa[upper, lower] = space.one_body, tensor[:, :, :active, core:]
    papa, pacv = np.zeros((count, active, count, active)), np.zeros((count, active, core, count - core - active))
    papa[:core, :, :core] = tensor[:active, :core, :active, :core].transpose(1, 0, 3, 2)
    papa[virtual, :, :core] = tensor[active:, core:, :active, :core].swapaxes(2, 3)
    papa[virtual, :, virtual] = tensor[active:, core:, active:, core:]
    pacv[:core] = tensor[:active, :core, active:, :core].transpose(1, 0, 3, 2)
    pacv[virtual] = tensor[active:, core:, active:, :core].swapaxes(2, 3)
    return {"h1eff": one_body, "ppaa": ppaa, "papa": papa, "pacv": pacv}


def _core_to_virtual(space: OuterSpace) -> float:
    """The class that leaves the active orbitals alone, which is MP2's formula."""
    core, active = space.ncore, space.ncas
    gaps, total = space.levels[core + active :, None] - space.levels[:core], 0.0
    for rows, block in zip(gaps, space.two_body[active:, :core, active:, :core], strict=True):
        total -= float(np.vdot(block / (rows[:, None, None] + gaps), 2 * block - block.swapaxes(0, 2)))
    return total
