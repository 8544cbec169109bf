"""Reading a file that holds a whole Hamiltonian."""

import os
from contextlib import nullcontext

from nomagic.ansatz.determinants.systems.fermions import Fermions
from nomagic.ansatz.products.operator import SiteOperator
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.fcidump import parse_fcidump
from nomagic.io.inputs import Input, identify
from nomagic.io.pauli import parse_pauli
from nomagic.solver.footprint import planning
from nomagic.solver.settings import Settings


def read_hamiltonian(
    path: PathLike, *, spin: int | None = None, max_memory: float | None = None
) -> Fermions | SiteOperator:
    """Read an FCIDUMP as `Fermions`, in hartree, or a Pauli sum as a `SiteOperator`. Its content tells which.

    `spin` (N_α − N_β) overrides an FCIDUMP's MS2. Integrals that would not fit in `max_memory` (MB) are refused.
    """
    if not os.path.exists(path):
        raise InputError(f"cannot read {path}: no such file")
    with nullcontext() if max_memory is None else planning(Settings(1, max_memory=max_memory)):
        return parse_hamiltonian(identify(os.fspath(path)), spin=spin)


def parse_hamiltonian(source: Input, *, spin: int | None) -> Fermions | SiteOperator:
    if source.kind == "fcidump":
        return parse_fcidump(source.text, source.name, spin=spin)
    if source.kind != "pauli":
        raise InputError(f"{source.name} is a geometry: build a PySCF mean field from it, or use `nomagic run`")
    if spin is not None:
        raise InputError("a spin or multiplicity cannot be chosen for a Pauli sum")
    return parse_pauli(source.text, source.name)
