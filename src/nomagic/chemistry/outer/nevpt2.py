"""PySCF's strongly contracted NEVPT2 for a CI vector, and whether there is room for it."""

import math
from types import SimpleNamespace

from pyscf.mcscf.casci import CASCI
from pyscf.mrpt import nevpt2

from nomagic.aliases import Array
from nomagic.ansatz.wavefunction import LONGEST_VECTOR
from nomagic.chemistry.outer.higher_densities import HigherDensities
from nomagic.errors import InputError
from nomagic.runtime.memory import require_memory


def require_room_for_nevpt2(ncas: int, nelecas: tuple[int, int], max_memory: float | None, instead: str) -> int:
    """Refuse a space that is too large, with the advice to use another method `instead`. Return the vector's length."""
    length = math.prod(math.comb(ncas, count) for count in nelecas)
    advice = f"use {instead}, which needs no CI vector"
    if length > LONGEST_VECTOR:
        raise InputError(
            f"NEVPT2 needs the CI vector, and that of {sum(nelecas)} electrons in {ncas} orbitals has {length:.1e} "
            f"entries, where the limit is {LONGEST_VECTOR:.1e}: {advice}"
        )
    require_memory({advice: 8.0 * ((2 * ncas + 6) * length + 12 * ncas**6)}, max_memory)
    return length


def nevpt2_energy(mc: CASCI, ci: Array, one_body: Array, two_body: Array) -> float:
    """The correction in hartree, for a CASCI whose active orbitals have these integrals. It overwrites parts of `mc`.

    PySCF takes the densities from a solver that has a `nevpt_intermediate`. Ours cost a fraction of PySCF's.
    """
    higher = HigherDensities(ci, mc.nelecas, two_body)
    densities = {str(rank): higher.pdm(rank) for rank in (1, 2, 3)}
    densities["f3ca"] = higher.contract_4pdm(creating=False)
    densities["f3ac"] = higher.contract_4pdm(creating=True).swapaxes(4, 5)

    def intermediate(name: str, *_: object) -> Array:
        make = {"A16": nevpt2.make_a16, "A22": nevpt2.make_a22}[name]
        return make(one_body, two_body.swapaxes(1, 2), densities, None, mc.ncas, mc.nelecas)

    mc.mo_coeff, _, mc.mo_energy = mc.canonicalize(mc.mo_coeff, ci, casdm1=densities["1"])
    lower = [densities[rank] for rank in "123"]
    mc.fcisolver = SimpleNamespace(nroots=1, _make_dm123=lambda *_: lower, nevpt_intermediate=intermediate)
    return float(nevpt2.NEVPT(mc).set(canonicalized=True).kernel())
