"""Whether PySCF's NEVPT2, which takes the whole CI vector, has room."""

import math

from nomagic.ansatz.wavefunction import LONGEST_VECTOR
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
    require_memory({advice: 8.0 * (6 * length + 8 * size**6)}, max_memory)
