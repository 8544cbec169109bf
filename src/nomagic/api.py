"""`solve`, `ladder` and `load`: the way in for any system."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from nomagic.ansatz.products.operator import as_site_operator
from nomagic.ansatz.products.sites import Sites
from nomagic.ansatz.system import CustomSystem, System
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.hdf5 import reading
from nomagic.runtime.threads import using_threads
from nomagic.solver.footprint import planning
from nomagic.solver.protocol import Ansatz
from nomagic.solver.run import Progress
from nomagic.solver.settings import require_integer
from nomagic.spin_states.ladder import Ladder, ladder_settings
from nomagic.spin_states.result import LadderResult
from nomagic.workflow.calculation import calculate
from nomagic.workflow.checkpoint import own_output
from nomagic.workflow.result import Result


def solve(
    hamiltonian: Any,
    components: int | None = None,
    seed: int = 0,
    *,
    frozen: Any = None,
    block: Any = None,
    start: Any = None,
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
    begin from: a result or its wavefunction, or for electrons `Determinants`, a PySCF mean field, or a list of those.
    `frozen` is a count or a list of a mean field's orbitals, as in PySCF.
    With `out`, the state is checkpointed there; `resume` goes on from that file, and `force` replaces it.

    The `options` are `method`, `roots`, `project`, `sector`, `multiplicity`, `project_spin`, `extrapolate`,
    `gradient`, `max_time`, `max_memory` and the finer ones that docs/python.md lists.
    """
    files: dict[str, Any] = {"out": out, "resume": resume, "force": force}
    build = partial(_as_system, hamiltonian, frozen, block)
    return calculate(build, components, seed=seed, start=start, threads=threads, progress=progress, **files, **options)


def ladder(
    hamiltonian: Any,
    components: int = 16,
    max_multiplicity: int | None = None,
    *,
    frozen: Any = None,
    start: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> LadderResult:
    """The lowest state of each spin, from the least that the electrons can have, and the Heisenberg J of the levels.

    Each state is at most `components` determinants, projected on its spin. `max_multiplicity` is the last 2S + 1; by
    default, that of all the unpaired electrons aligned. The other arguments are those of `solve`.
    """
    settings = ladder_settings(components, max_multiplicity, options)
    if threads is not None:
        require_integer("the number of threads", threads, 1)
    output = own_output(out, "ladder", LadderResult.from_group, resume=resume, force=force)
    with output as saved, using_threads(threads):
        with planning(settings):
            system = _as_system(hamiltonian, frozen)
        return Ladder(system, settings, max_multiplicity, out, progress).run(start, saved)


def load(path: PathLike) -> Any:
    """The `Result`, `ScanResult` or `LadderResult` in a file that nomagic wrote."""
    with reading(path) as root:
        if root.attributes["content"] == "scan":
            from nomagic.curves.result import ScanResult

            return ScanResult.from_group(root)
        return (LadderResult if root.attributes["content"] == "ladder" else Result).from_group(root)


def _as_system(hamiltonian: Any, frozen: Any, block: Any = None) -> System:
    if isinstance(hamiltonian, str | os.PathLike):
        from nomagic.io.hamiltonians import read_hamiltonian

        hamiltonian = read_hamiltonian(hamiltonian)
    operator = as_site_operator(hamiltonian)
    if block is not None and operator is None:
        raise InputError("--block (block in Python) is only for spins, qubits and oscillators")
    # A mean field needs PySCF, which other systems should not wait for.
    if hasattr(hamiltonian, "mo_coeff") and hasattr(hamiltonian, "get_hcore"):
        from nomagic.chemistry.system import Molecule

        return Molecule(hamiltonian, frozen)
    if frozen is not None:
        raise InputError("frozen orbitals can be chosen only for a PySCF mean field")
    if isinstance(hamiltonian, System):
        return hamiltonian
    if isinstance(hamiltonian, Ansatz):
        return CustomSystem(hamiltonian)
    if operator:
        return Sites(operator, block)
    raise InputError(
        f"cannot solve a {type(hamiltonian).__name__}: see help(nomagic.solve) for the kinds of Hamiltonian"
    )
