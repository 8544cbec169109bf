"""`solve`, `ladder`, `afqmc` and `load`: the ways in for any kind of input."""

import os
from collections.abc import Callable
from typing import Any

from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.io.hdf5 import reading
from nomagic.keywords import checks_keywords
from nomagic.monte_carlo.extra import require_ipie
from nomagic.monte_carlo.result import AFQMCResult
from nomagic.monte_carlo.settings import Ending
from nomagic.runtime.threads import using_threads
from nomagic.solver.footprint import planning
from nomagic.solver.run import Progress
from nomagic.solver.settings import SETTINGS, Settings, require_threads
from nomagic.sources import READING, Source
from nomagic.spin_states.ladder import Ladder, ladder_settings
from nomagic.spin_states.result import LadderResult
from nomagic.workflow.calculation import calculate, loaded_start
from nomagic.workflow.checkpoint import own_output
from nomagic.workflow.result import Result
from nomagic.workflow.side_files import side_files


@checks_keywords(*SETTINGS, *READING)
def solve(
    hamiltonian: Any,
    components: int | None = None,
    seed: int = 0,
    *,
    start: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    plot: PathLike | None = None,
    dpi: int | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Result:
    """The ground state, as a sum of at most `components` components. It is the twin of `nomagic run`.

    Energies are in hartree for molecules and FCIDUMP files, and otherwise in the unit of the Hamiltonian.

    Args:
        hamiltonian: A PySCF mean field; a geometry, inline or as a file; the path of an FCIDUMP or a Pauli sum; a
            `SiteOperator`, `Fermions` or `Bosons`; an OpenFermion `QubitOperator` or a Qiskit `SparsePauliOp`; or an
            `Ansatz` of your own.
        components: The most independent components (also `ndet`). By default 32; with `target_error`, no limit.
        seed: The same seed and thread count give the same result.
        start: A result, its file or its wavefunction; for electrons also `Determinants`, a PySCF mean field, or a
            list of those. By default, the lowest single component that a search finds.
        out: A file for the result, with checkpoints on the way.
        resume: Go on from `out`.
        force: Replace `out` and `plot` if they exist.
        plot: A file for the picture that `nomagic.plot` draws.
        dpi: Its resolution.
        threads: By default `OMP_NUM_THREADS`, or all cores.
        progress: Called as the run goes, with an object that has `stage`, `components`, `energy` and `seconds`.

    Other Args:
        target_error (float): Grow until the estimate of the exact energy is this certain.
        extrapolate (bool): Also estimate the exact energy, with an uncertainty.
        pt2 (bool): Also give the second-order correction.
        project (bool): Optimise the state projected on the Hamiltonian's symmetry.
        sector (str): The sector to project on, such as "B1,even" or "k=pi,0". By default the lowest.
        multiplicity (int): Seek this total spin, as 2S + 1.
        project_spin (bool): Optimise the state projected on an exact spin: `multiplicity`, or else S = S_z.
        roots (int): How many of the lowest states to find (also `nroots`). They share their components.
        gradient (bool): Also give the nuclear gradient, in hartree per bohr.
        frozen (int | list[int]): A count or a list of a mean field's orbitals to leave uncorrelated, as in PySCF.
        frozen_core (bool): Leave the chemical core uncorrelated.
        basis (str): For a geometry: a name, a file, or "O=cc-pvtz,H=cc-pvdz". By default STO-3G.
        charge (int): For a geometry. By default the file's, or 0.
        spin (int): For a geometry or an FCIDUMP: N_α − N_β. By default `multiplicity` − 1, the file's, or 0.
        unit (str): For a geometry: "angstrom" or "bohr".
        ecp (str): For a geometry: a core potential by name. By default the basis's own.
        density_fit (bool): For a geometry: use the density-fitted Hamiltonian.
        auxbasis (str): For a geometry: the fitting basis, spelled as `basis` is. It implies `density_fit`.
        block (int | str | list): For spins, qubits and oscillators: 8, "2x2", or a list of lists of sites.
        method (str): "grow"; "evolve", the paper's algorithm; or "fixed", for the coefficients of `start` alone.
        rounds (int): Rounds of overshooting and pruning. More find better minima.
        relax (bool): False skips the final relaxation.
        tolerance (float): Converged when 20 steps of relaxation gain less energy than this (also `conv_tol`).
        max_iterations (int): Of the final relaxation (also `max_cycle`). By default 3000.
        max_time (float): Stop after so many seconds, and keep the best so far.
        max_memory (float): In MB. By default all that the job may use.
        time_step (float): For "evolve": the step in imaginary time.
        time_steps (int): For "evolve": the most steps. By default 40.
        fit_tolerance (float): For "evolve": a fit ends when no component overlaps the residual by more than this.
        sufficient_decrease (float): For "evolve": a fit also ends when the energy has fallen by this much.

    Raises:
        InputError: For an input or an option that cannot be used, or a job that would not fit in memory.
        Interrupted: After Ctrl-C. Its `result` is the best so far.
        SaveError: If a file could not be written. Its `result` is complete.
    """
    build = Source(hamiltonian, options).build
    options |= {"out": out, "resume": resume, "force": force, "plot": plot, "dpi": dpi}
    return calculate(build, components, seed=seed, start=start, threads=threads, progress=progress, **options)


@checks_keywords(*SETTINGS, *READING)
def ladder(
    hamiltonian: Any,
    components: int = 16,
    max_multiplicity: int | None = None,
    *,
    start: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    plot: PathLike | None = None,
    dpi: int | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> LadderResult:
    """The lowest state of each spin, from the least that the electrons can have, and the Heisenberg J of the levels.

    Each state is at most `components` determinants, projected on its spin. `max_multiplicity` is the last 2S + 1; by
    default, that of all the unpaired electrons aligned. The other arguments are those of `solve`, but for
    `multiplicity`, `sector`, `roots`, `gradient` and `target_error`.
    """
    source = Source(hamiltonian, options)
    settings = ladder_settings(components, max_multiplicity, options)
    require_threads(threads)
    with (
        side_files(plot, dpi, out=out, replace=force or resume) as with_files,
        own_output(out, "ladder", LadderResult.from_group, resume=resume, force=force) as saved,
        using_threads(threads),
    ):
        start, reference = loaded_start(start), saved.states[0].properties.get("reference_energy") if saved else None
        with planning(settings):
            system, settings = source.build(settings, reference)
        return with_files(Ladder(system, settings, max_multiplicity, out, progress).run(start, saved))


@checks_keywords()
def afqmc(
    result: Any,
    *,
    walkers: int | None = None,
    time_step: float | None = None,
    target_error: float | None = None,
    max_time: float | None = None,
    max_steps: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    plot: PathLike | None = None,
    dpi: int | None = None,
    max_memory: float | None = None,
    threads: int | None = None,
    progress: Callable[[Any], None] | None = None,
) -> AFQMCResult:
    """Phaseless auxiliary-field quantum Monte Carlo, with a state of electrons as its trial. It needs `nomagic[afqmc]`.

    The run ends at the first of `target_error`, `max_time` and `max_steps`. With none of them, it ends at an error
    of 0.001 or after ten minutes. The energy is not a bound.

    Args:
        result: A `Result`, a finished `NOMAGIC`, or the path of a saved state.
        walkers: On all MPI ranks together. By default 128 on each.
        time_step: In the inverse of the energy's unit. By default 0.01.
        target_error: The standard error to reach, in the energy's unit.
        max_time: In seconds.
        max_steps: Of the whole run, rounded up to a block of steps.
        seed: By default 0. The same seed, threads and ranks give the same run.
        out: A file for the result, with checkpoints on the way.
        resume: Go on from `out`, with its walkers, time step and seed.
        force: Replace `out` and `plot` if they exist.
        plot: A file for a picture of the trace.
        dpi: Its resolution.
        max_memory: In MB, for each rank.
        threads: By default `OMP_NUM_THREADS`, or all cores.
        progress: Called as the run goes, with an object that has `steps`, `energy`, `error` and `seconds`.
    """
    require_ipie()
    from nomagic.chemistry.saved import state_of_electrons
    from nomagic.monte_carlo.run import Run, choose_sampling

    ending = Ending(target_error, max_time, max_steps).or_usual()
    Settings(1, max_memory=max_memory)
    require_threads(threads)
    if isinstance(result, str | os.PathLike):
        if out is not None and os.path.realpath(out) == os.path.realpath(result):
            raise InputError(f"--out would replace the trial state, {result}")
        result = load(result)
    state = state_of_electrons(result, "guide AFQMC")
    with (
        side_files(plot, dpi, out=out, replace=force or resume) as with_files,
        own_output(out, "afqmc", AFQMCResult.from_group, resume=resume, force=force) as saved,
        using_threads(threads),
    ):
        sampling = choose_sampling({"walkers": walkers, "time_step": time_step, "seed": seed}, saved)
        return with_files(Run(state, sampling, ending, out).run(saved, max_memory, progress))


def load(path: PathLike) -> Any:
    """The `Result`, `ScanResult`, `LadderResult` or `AFQMCResult` in a file that nomagic wrote."""
    with reading(path) as root:
        if root.attributes["content"] == "scan":
            from nomagic.curves.result import ScanResult

            return ScanResult.from_group(root)
        kinds: dict[str, Any] = {"ladder": LadderResult, "afqmc": AFQMCResult}
        return kinds.get(root.attributes["content"], Result).from_group(root)
