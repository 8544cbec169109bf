"""`solve` and `load`: the way in for any system."""

import os
from collections.abc import Callable
from typing import Any

from nomagic.ansatz.products.operator import as_site_operator
from nomagic.ansatz.products.sites import Sites
from nomagic.ansatz.system import CustomSystem, System
from nomagic.ansatz.wavefunction import Wavefunction
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.hdf5 import reading
from nomagic.runtime.threads import using_threads
from nomagic.solver.protocol import Ansatz
from nomagic.solver.run import Progress
from nomagic.solver.settings import Settings, require_integer
from nomagic.workflow.calculation import Calculation
from nomagic.workflow.checkpoint import read_for_resume
from nomagic.workflow.result import Result


def solve(
    hamiltonian: Any,
    components: int = 32,
    seed: int = 0,
    *,
    start: Wavefunction | Result | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Result:
    """The ground state, as a sum of at most `components` components.

    `hamiltonian` is a `SiteOperator`, `Fermions`, `Bosons`, a PySCF mean field, an OpenFermion `QubitOperator`, a
    Qiskit `SparsePauliOp`, the path of an FCIDUMP or a Pauli sum, or an `Ansatz` of your own. `start` is a state to
    begin from. With `out`, the state is checkpointed there; `resume` goes on from that file, and `force` replaces it.

    The `options` are `method`, `roots`, `project`, `sector`, `multiplicity`, `extrapolate`, `gradient`, `max_time`,
    `max_memory` and the finer ones that docs/python.md lists.
    """
    settings = Settings(components, seed=seed, **options)
    if threads is not None:
        require_integer("the number of threads", threads, 1)
    saved = read_for_resume(out, "state", Result.from_group, resume=resume, force=force)
    with using_threads(threads):
        return Calculation(_as_system(hamiltonian, settings), settings, out, progress).run(start, saved)


def load(path: PathLike) -> Any:
    """The `Result` or `ScanResult` in a file that nomagic wrote."""
    with reading(path) as root:
        if root.attributes["content"] == "scan":
            from nomagic.curves.result import ScanResult

            return ScanResult.from_group(root)
        return Result.from_group(root)


def _as_system(hamiltonian: Any, settings: Settings) -> System:
    if isinstance(hamiltonian, System):
        return hamiltonian
    if isinstance(hamiltonian, Ansatz):
        return CustomSystem(hamiltonian)
    if operator := as_site_operator(hamiltonian):
        return Sites(operator)
    # The readers and the mean field need PySCF, which other systems should not wait for.
    if isinstance(hamiltonian, str | os.PathLike):
        from nomagic.io.hamiltonians import read_hamiltonian

        return _as_system(read_hamiltonian(hamiltonian, max_memory=settings.max_memory), settings)
    if hasattr(hamiltonian, "mo_coeff") and hasattr(hamiltonian, "get_hcore"):
        from nomagic.chemistry.system import Molecule

        return Molecule(hamiltonian, max_memory=settings.max_memory)
    raise InputError(
        f"cannot solve a {type(hamiltonian).__name__}: see help(nomagic.solve) for the kinds of Hamiltonian"
    )
