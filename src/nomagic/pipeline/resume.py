"""Whether a saved run is the one that is asked for, and whether anything is left to do."""

from typing import Any

import numpy as np

from nomagic.ansatz.system import Problem, Workspace
from nomagic.arrays import Array
from nomagic.errors import InputError
from nomagic.io.atomic import PathLike
from nomagic.results.state import Result
from nomagic.solver.settings import Settings

_DEFINING_SETTINGS = ("roots", "project", "multiplicity", "project_spin")
# What a description means by leaving one of these out.
_USUAL = {
    "frozen_orbitals": "the lowest",
    "fitting_basis": "the default",
    "point_charges": "none",
    "relativity": "none",
    "active_space": "none",
    "orbitals_optimised_for": "nothing",
}


def require_same_run(path: PathLike, saved: Result, problem: Problem, settings: Settings) -> None:
    require_same_problem(path, saved.problem, problem)
    for name in _DEFINING_SETTINGS:
        if (before := _setting(saved, name)) != (now := getattr(settings, name)):
            raise InputError(f"cannot resume {path}: it was run with {name}={before}, and this run has {name}={now}")
    if saved.components > settings.components:
        raise InputError(
            f"cannot resume {path}: it has {saved.components} components, and only {settings.components} are wanted"
        )


def require_same_state(
    path: PathLike, saved: Result, workspace: Workspace, components: Array, settings: Settings
) -> None:
    """Catches what no description shows, such as a changed core Hamiltonian."""
    ansatz = workspace.ansatz()
    if workspace.symmetry is not None:
        symmetry, wanted = workspace.symmetry, settings.sector or ""
        sector, finer = saved.notes.sector or "", saved.notes.finer_sector or ""
        asked = set(symmetry.asked_finer(sector, wanted).split(","))
        if (
            sector not in symmetry.matching(wanted)
            or not asked <= {"", *finer.split(",")}
            or not symmetry.knows(sector, finer)
        ):
            raise InputError(
                f"cannot resume {path}: its sector is {sector}{finer and ','}{finer}, not {settings.sector}"
            )
        ansatz = symmetry.project_as(ansatz, saved.notes)
    components = ansatz.normalize(components)
    elements, weights = ansatz.among(components), saved.wavefunction.coefficients[: len(components)]
    energy = (np.vdot(weights, elements.hamiltonian @ weights) / np.vdot(weights, elements.overlap @ weights)).real
    if not abs(energy - saved.energy) < 1e-5 * ansatz.energy_scale:
        raise InputError(
            f"cannot resume {path}: the Hamiltonian differs (the saved state has energy {saved.energy:.8f} there, "
            f"{energy:.8f} here)"
        )


def is_relaxed(saved: Result, settings: Settings) -> bool:
    """Whether the state is the one wanted, so that at most a correction is left to do."""
    same = all(_setting(saved, name) == getattr(settings, name) for name in ("method", "tolerance", "rounds"))
    size = _setting(saved, "components") if _setting(saved, "target_error") is None else saved.components
    has_gradient = "gradient" in saved.properties or not settings.gradient
    return (
        saved.converged and same and has_gradient and (settings.target_error is not None or size == settings.components)
    )


def is_finished(saved: Result, settings: Settings) -> bool:
    return (
        is_relaxed(saved, settings)
        and (saved.has_own_extrapolation or not settings.extrapolate)
        and (saved.pt2_correction is not None or not settings.pt2)
        and (settings.target_error is None or saved.properties.get("target_error") == settings.target_error)
        and (
            "lower_state_search" in saved.properties
            or not (settings.search or (settings.target_error and settings.search is None))
        )
    )


def _setting(saved: Result, name: str) -> Any:
    """A file lacks the settings that came after it."""
    return saved.settings.get(name, getattr(Settings, name, None))


def require_same_problem(path: PathLike, saved: Problem, present: Problem) -> None:
    for key in sorted(present.description | saved.description, key=lambda name: name != "active_space"):
        before, now = saved.description.get(key), present.description.get(key)
        if not _same(before, now):
            before, now = ((_USUAL | p.description | p.notes.get("labels", {})).get(key) for p in (saved, present))
            detail = f": {before} there, {now} here" if before != now and len(f"{before}{now}") < 160 else ""
            raise InputError(
                f"cannot resume {path}: it is of a different problem (other {key.replace('_', ' ')}{detail})"
            )
    if present.description["kind"] != "molecule":  # whose integrals depend on the signs of its orbitals
        for name, array in present.arrays.items():
            listed = name.startswith("two_body_") and "two_body" in saved.arrays.keys() - present.arrays.keys()
            if not listed and not _same(saved.arrays.get(name), array):  # if saved in another form, the energy tells
                raise InputError(
                    f"cannot resume {path}: it is of a different problem (the Hamiltonian's {name} differs)"
                )


def _same(before: Any, now: Any) -> bool:
    try:
        return np.shape(before) == np.shape(now) and bool(np.allclose(before, now, rtol=0, atol=1e-8))
    except (TypeError, ValueError):
        return bool(before == now)
