"""PySCF's strongly contracted NEVPT2 for a CI vector, and whether there is room for it."""

import math
from types import SimpleNamespace
from typing import Any

from pyscf.mrpt import nevpt2

from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.arrays import Array
from nomagic.chemistry.outer.higher_densities import Products
from nomagic.errors import InputError
from nomagic.runtime.memory import require_memory


def require_room_for_nevpt2(size: int, electrons: tuple[int, int], max_memory: float | None, instead: str) -> None:
    length, advice = (
        math.prod(math.comb(size, count) for count in electrons),
        f"use {instead}, which needs no CI vector",
    )
    if length > LONGEST_VECTOR:
        raise InputError(
            f"NEVPT2 needs the CI vector, and that of {sum(electrons)} electrons in {size} orbitals has {length:.1e} "
            f"entries, where the limit is {LONGEST_VECTOR:.1e}: {advice}"
        )
    require_memory({advice: 8.0 * ((2 * size + 6) * length + 12 * size**6)}, max_memory)


def nevpt2_energy(mc: Any, vector: Array, one_body: Array, two_body: Array) -> float:
    """The correction, for a CASCI whose active orbitals have these integrals.

    PySCF takes the densities from a solver that has a `nevpt_intermediate`. Ours cost a fraction of its own.
    """
    products = Products(vector, mc.nelecas, two_body)
    densities = {str(count): products.plain(count) for count in (1, 2, 3)}
    densities |= {
        "f3ca": products.with_integrals(creating=False),
        "f3ac": products.with_integrals(creating=True).swapaxes(4, 5),
    }

    def intermediate(name: str, *_: Any) -> Array:
        make = {"A16": nevpt2.make_a16, "A22": nevpt2.make_a22}[name]
        return make(one_body, two_body.swapaxes(1, 2), densities, None, mc.ncas, mc.nelecas)

    mc.mo_coeff, _, mc.mo_energy = mc.canonicalize(mc.mo_coeff, vector, casdm1=densities["1"])
    lower = [densities[count] for count in "123"]
    mc.fcisolver = SimpleNamespace(nroots=1, _make_dm123=lambda *_: lower, nevpt_intermediate=intermediate)
    return float(nevpt2.NEVPT(mc).set(canonicalized=True).kernel())
