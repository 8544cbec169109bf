"""The work at one geometry, in three passes. Each takes plain data, so that it can run in another process."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nomagic.chemistry.active.space import ActiveSpace
from nomagic.chemistry.active.whole import WholeMolecule
from nomagic.chemistry.on_atoms import OnAtoms
from nomagic.chemistry.system import Molecule
from nomagic.errors import NomagicWarning
from nomagic.pipeline.analyse import Analysis, AnalysisOptions
from nomagic.pipeline.session import Session, Stopper
from nomagic.pipeline.shell import Shell, calculate
from nomagic.results.state import ESTIMATES, OF_THE_SPACE
from nomagic.runtime.threads import using_threads
from nomagic.scans.pool import Pool
from nomagic.scans.records import ScanPoint, ScanSettings
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings
from nomagic.solver.union import KnownPairs, complement, pool_subspace, union_state

_POOL_PENALTY = 1e-11  # in hartree, and at least 1e-13 of the energy: keeps rounding error out of the lowest root
_MANY_POINTS = 16  # in a union. It then makes up for the long tail of each point's relaxation.


class Outcome(NamedTuple):
    point: ScanPoint
    warnings: tuple[str, ...] = ()
    #: What the complement worked out of the pool, which the union can use again.
    known: KnownPairs | None = None


def advance(
    point: ScanPoint,
    neighbours: Sequence[ScanPoint],
    known: KnownPairs | None,
    settings: ScanSettings,
    seconds: float | None,
    threads: int,
) -> Outcome | None:
    """The point after its next pass, or None if the `seconds` ran out first. A failure stays with the point."""
    with warnings.catch_warnings(record=True) as caught, using_threads(threads):
        warnings.simplefilter("always", NomagicWarning)
        warnings.filterwarnings("ignore", r".*\(<S\^2> = ")
        try:
            system = system_at(point, settings)
            if point.passes == 0:
                done = _solve_locally(system, point, len(neighbours), settings, seconds)
            elif point.passes == 1:
                done, known = _add_complement(system, point, neighbours, settings)
            else:
                done, known = _solve_union(system, point, neighbours, settings, known), None
        except Exception as error:
            return Outcome(replace(point, error=str(error) or type(error).__name__))
    if done is None:
        return None
    messages = tuple(str(item.message) for item in caught if item.category is NomagicWarning and point.passes == 0)
    return Outcome(replace(done, passes=point.passes + 1, error=None), messages, known)


def system_at(point: ScanPoint, settings: ScanSettings) -> OnAtoms:
    assert point.geometry is not None
    system: OnAtoms
    if point.orbitals is not None:
        system = ActiveSpace.of(
            WholeMolecule.at(point.geometry, settings.molecule, settings.max_memory), point.orbitals
        )
    else:
        system = Molecule.at(point.geometry, settings.molecule, point.reference_energy)
        if point.wavefunction is not None:
            system.require_core_of(point.wavefunction)
    system.may_lower_sz = False  # the determinants of all points must be alike, to be pooled
    return system


def _seed(point: ScanPoint, settings: ScanSettings) -> int:
    """Each point has its own, since a union gains only from states that differ."""
    return int(np.random.SeedSequence([settings.seed, point.index, point.passes]).generate_state(1)[0])


def _penalty(system: OnAtoms) -> float:
    return max(_POOL_PENALTY, 1e-13 * abs(system.reference_energy))


def _solve_locally(
    system: OnAtoms, point: ScanPoint, pooled: int, settings: ScanSettings, seconds: float | None
) -> ScanPoint | None:
    count, seed = settings.components - settings.complement, _seed(point, settings)
    own = Settings(count, settings.method, seed, max_memory=settings.max_memory, **settings.solver)
    # Where projection may be only the default, a point without symmetry is nothing to warn of.
    project = None if own.project and own.target_error else bool(own.project)
    result = calculate(system, replace(own, project=project, pooled=pooled >= _MANY_POINTS), Shell(max_time=seconds))
    if result.stop_reason == "time limit":
        return None
    result = Analysis(system, AnalysisOptions(settings.space.get("outer")), Session(Stopper(None))).of(result)
    names = "s2", "frozen_core", "outer_correction", "total_energy", *ESTIMATES, *OF_THE_SPACE
    kept = {name: value for name, value in result.to_dict().items() if name in names}
    return replace(
        point,
        wavefunction=result.wavefunction,
        local_energy=result.energy,
        reference_energy=system.reference_energy,
        converged=result.converged,
        notes=result.notes.to_dict() | kept | {"components": result.components},
    )


def _add_complement(
    system: OnAtoms, point: ScanPoint, neighbours: Sequence[ScanPoint], settings: ScanSettings
) -> tuple[ScanPoint, KnownPairs]:
    pool = Pool(system, point, settings)
    run = Run(pool.ansatz, Settings(settings.components, seed=_seed(point, settings)), Monitor(), ())
    own, union = pool.carried([point]), pool_subspace(pool.ansatz, pool.carried(neighbours), 100 * _penalty(system))
    added = complement(run, union, own, settings.complement)
    if not len(added):
        return point, KnownPairs.of(union)
    state = run.spanned_by(np.concatenate([own, added]), _penalty(system))
    energies, coefficients = run.final_states(state)
    wavefunction = pool.wavefunction(state.components, coefficients[:, 0])
    notes = point.notes | {"components": len(state), "s2": wavefunction.spin_square()}
    return replace(point, wavefunction=wavefunction, local_energy=float(energies[0]), notes=notes), KnownPairs.of(union)


def _solve_union(
    system: OnAtoms,
    point: ScanPoint,
    neighbours: Sequence[ScanPoint],
    settings: ScanSettings,
    known: KnownPairs | None,
) -> ScanPoint:
    assert point.wavefunction is not None and point.local_energy is not None
    pool = Pool(system, point, settings)
    state = pool_subspace(pool.ansatz, pool.carried(neighbours), _penalty(system), known)
    own = point.wavefunction.coefficients[: point.components]
    local = np.concatenate([own if other.index == point.index else np.zeros(other.components) for other in neighbours])
    local /= np.sqrt(local @ state.overlap @ local)  # the wavefunction's carry the projector's weight
    energy, coefficients, rank = union_state(state, local)
    components = state.components
    del state
    energy, spin_square = pool.energy_and_spin(components, coefficients, energy)
    if energy > point.local_energy:  # by rounding, or by what a spin penalty costs
        energy, coefficients, spin_square = point.local_energy, local, point.wavefunction.spin_square()
    return replace(
        point,
        union_energy=energy,
        union_coefficients=coefficients,
        plain_coefficients=pool.over_stored_images(neighbours, coefficients) if "sector" in point.notes else None,
        rank=rank,
        pool=tuple(other.index for other in neighbours),
        notes=point.notes | {"s2": spin_square},
    )
