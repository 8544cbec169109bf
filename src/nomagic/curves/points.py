"""The work at one geometry, in three passes. Each takes plain data, so that it can run in another process."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nomagic.ansatz.determinants.wavefunction import DeterminantWavefunction
from nomagic.api import solve
from nomagic.arrays import Array
from nomagic.chemistry.molecule import MoleculeOptions
from nomagic.chemistry.system import Molecule
from nomagic.errors import NomagicWarning
from nomagic.io.geometry import Geometry
from nomagic.runtime.threads import using_threads
from nomagic.solver.run import Monitor, Run
from nomagic.solver.settings import Settings
from nomagic.solver.union import complement, pool_subspace, union_state

PASSES = ("local", "complement", "union")
_POOL_PENALTY = 1e-11  # in hartree, and at least 1e-13 of the energy: keeps rounding error out of the lowest root


@dataclass(frozen=True)
class ScanSettings:
    components: int
    complement: int  # of the components, those chosen against the union's residual
    window: int | None  # neighbours on each side that join the union; None for all
    method: str
    seed: int
    max_memory: float | None
    molecule: MoleculeOptions


@dataclass(frozen=True, eq=False)
class ScanPoint:
    """One geometry. `wavefunction` is its local state; those determinants are all that it gives to the pool."""

    index: int
    value: float
    geometry: Geometry | None
    #: How many of the `PASSES` are done.
    passes: int = 0
    error: str | None = None
    wavefunction: DeterminantWavefunction | None = None
    converged: bool = False
    reference_energy: float | None = None
    local_energy: float | None = None
    union_energy: float | None = None
    rank: int | None = None
    #: The indices of the points in this one's union, and its coefficients over their determinants in turn.
    pool: tuple[int, ...] = ()
    union_coefficients: Array | None = None

    @property
    def components(self) -> int:
        return 0 if self.wavefunction is None else len(self.wavefunction)

    def to_dict(self) -> dict[str, Any]:
        names = (
            "value",
            "components",
            "reference_energy",
            "local_energy",
            "union_energy",
            "rank",
            "converged",
            "error",
        )
        size = None if self.union_coefficients is None else len(self.union_coefficients)
        return {name: getattr(self, name) for name in names} | {"pool_size": size}


def advance(
    point: ScanPoint, neighbours: Sequence[ScanPoint], settings: ScanSettings, threads: int
) -> tuple[ScanPoint, list[str]]:
    """The point after its next pass, and the warnings raised. A failure stays with the point."""
    step: Callable[..., ScanPoint] = (_solve_locally, _add_complement, _solve_union)[point.passes]
    with warnings.catch_warnings(record=True) as caught, using_threads(threads):
        warnings.simplefilter("always", NomagicWarning)
        try:
            assert point.geometry is not None
            done = step(
                Molecule.at(point.geometry, settings.molecule, settings.max_memory), point, neighbours, settings
            )
        except Exception as error:
            return replace(point, error=str(error) or type(error).__name__), []
    messages = [str(item.message) for item in caught if item.category is NomagicWarning and point.passes == 0]
    return replace(done, passes=point.passes + 1, error=None), messages


def carried(system: Molecule, points: Sequence[ScanPoint]) -> Array:
    """The points' determinants as components here. Orbitals keep their AO coefficients, turned with the molecule."""
    molecule, rows = system.molecule, []
    for point in points:
        assert point.wavefunction is not None and point.geometry is not None
        state, rotation = point.wavefunction, _best_rotation(point.geometry.coordinates, molecule.atom_coords())
        if not np.allclose(rotation, np.eye(3), atol=1e-7):
            turn = molecule.ao_rotation_matrix(rotation.T)
            state = replace(state, alpha=turn @ state.alpha, beta=turn @ state.beta)
        rows.append(system.components_of(state))
    return np.concatenate(rows)


def _best_rotation(source: Array, target: Array) -> Array:
    """Kabsch's rotation R, with R source ≈ target. For a linear molecule the bias picks the smallest one."""
    covariance = (target - target.mean(axis=0)).T @ (source - source.mean(axis=0))
    left, _, right = np.linalg.svd(covariance + 1e-6 * (np.linalg.norm(covariance) or 1) * np.eye(3))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def _seed(point: ScanPoint, settings: ScanSettings) -> int:
    """Each point has its own, since a union gains only from states that differ."""
    return int(np.random.SeedSequence([settings.seed, point.index, point.passes]).generate_state(1)[0])


def _penalty(system: Molecule) -> float:
    return max(_POOL_PENALTY, 1e-13 * abs(system.reference_energy))


def _solve_locally(system: Molecule, point: ScanPoint, _: Sequence[ScanPoint], settings: ScanSettings) -> ScanPoint:
    count = settings.components - settings.complement
    result = solve(system, count, _seed(point, settings), method=settings.method, max_memory=settings.max_memory)
    return replace(
        point,
        wavefunction=result.wavefunction,
        local_energy=result.energy,
        reference_energy=system.reference_energy,
        converged=result.converged,
    )


def _add_complement(
    system: Molecule, point: ScanPoint, neighbours: Sequence[ScanPoint], settings: ScanSettings
) -> ScanPoint:
    run = Run(system.ansatz(), Settings(settings.components, seed=_seed(point, settings)), Monitor(), ())
    own, pool = (run.ansatz.normalize(carried(system, points)) for points in ([point], neighbours))
    added = complement(run, pool_subspace(run.ansatz, pool, 100 * _penalty(system)), own, settings.complement)
    if not len(added):
        return point
    state = run.spanned_by(np.concatenate([own, added]), _penalty(system))
    energies, coefficients = run.final_states(state)
    return replace(
        point, wavefunction=system.wavefunction(state.components, coefficients[:, 0]), local_energy=float(energies[0])
    )


def _solve_union(system: Molecule, point: ScanPoint, neighbours: Sequence[ScanPoint], _: ScanSettings) -> ScanPoint:
    assert point.wavefunction is not None and point.local_energy is not None
    ansatz, own = system.ansatz(), point.wavefunction.coefficients
    local = np.concatenate([own if other.index == point.index else np.zeros(other.components) for other in neighbours])
    state = pool_subspace(ansatz, ansatz.normalize(carried(system, neighbours)), _penalty(system))
    energy, coefficients, rank = union_state(state, local)
    if energy > point.local_energy:  # by rounding alone
        energy, coefficients = point.local_energy, local
    return replace(
        point,
        union_energy=energy,
        union_coefficients=coefficients,
        rank=rank,
        pool=tuple(other.index for other in neighbours),
    )
