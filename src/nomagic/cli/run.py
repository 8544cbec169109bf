"""`nomagic run`."""

from typing import Annotated, Any

import typer

from nomagic.cli import options as shared
from nomagic.cli.progress import solver_progress
from nomagic.cli.report import reporter
from nomagic.cli.running import command, megabytes, time_left
from nomagic.errors import InputError


def run(
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help='An XYZ file, a geometry such as "H 0 0 0; F 0 0 0.93", an FCIDUMP or a Pauli sum.'
        ),
    ],
    components: shared.Components,
    basis: shared.Basis = None,
    charge: shared.Charge = None,
    spin: shared.Spin = None,
    unit: shared.Unit = None,
    ecp: shared.Ecp = None,
    frozen_core: shared.FrozenCore = False,
    density_fit: shared.DensityFit = False,
    method: shared.Method = "grow",
    seed: shared.Seed = 0,
    project: shared.Project = False,
    sector: shared.Sector = None,
    multiplicity: shared.Multiplicity = None,
    roots: shared.Roots = 1,
    extrapolate: shared.Extrapolate = False,
    gradient: Annotated[bool, typer.Option("--gradient", help="Also give the nuclear gradient.")] = False,
    rounds: shared.Rounds = None,
    tolerance: shared.Tolerance = None,
    relax: shared.Relax = True,
    out: shared.Out = None,
    resume: shared.Resume = False,
    force: shared.Force = False,
    max_time: shared.MaxTime = None,
    max_memory: shared.MaxMemory = None,
    threads: shared.Threads = None,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
) -> None:
    """Find the ground state of a molecule, an FCIDUMP or a Pauli sum."""
    with command(reporter(as_json)):
        settings = {
            "components": components, "method": method, "seed": seed, "project": project, "sector": sector,
            "multiplicity": multiplicity, "roots": roots, "extrapolate": extrapolate, "gradient": gradient, "rounds": rounds,
            "tolerance": tolerance, "relax": relax, "max_time": max_time, "max_memory": megabytes(max_memory),
        }  # fmt: skip
        check_request(settings, out, resume, force)
        if spin is None and multiplicity is not None:
            spin = multiplicity - 1
        molecular = {
            "basis": basis,
            "charge": charge,
            "unit": unit,
            "ecp": ecp,
            "frozen_core": frozen_core or None,
            "density_fit": density_fit or None,
        }
        system = _read_system(
            source, spin, {name: value for name, value in molecular.items() if value is not None}, megabytes(max_memory)
        )
        solve_and_report(system, settings, out, resume, force, threads, as_json, quiet)


def check_request(settings: dict[str, Any], out: Any, resume: bool, force: bool) -> None:
    """Refuse what can be refused before the input is read."""
    from nomagic.runtime.memory import require_memory
    from nomagic.solver.settings import Settings
    from nomagic.workflow.calculation import memory_for_solver
    from nomagic.workflow.checkpoint import read_for_resume

    checked = Settings(**settings)
    require_memory(memory_for_solver(checked.components), checked.max_memory)
    read_for_resume(out, "state", lambda _: None, resume=resume, force=force)


def solve_and_report(
    system: Any,
    settings: dict[str, Any],
    out: Any,
    resume: bool,
    force: bool,
    threads: int | None,
    as_json: bool,
    quiet: bool,
) -> None:
    from nomagic.api import solve

    with solver_progress(settings["components"], quiet) as progress:
        timed = settings | {"max_time": time_left(settings["max_time"])}
        result = solve(system, out=out, resume=resume, force=force, threads=threads, progress=progress, **timed)
    reporter(as_json)(result)


def _read_system(source: str, spin: int | None, molecular: dict[str, Any], max_memory: float | None) -> Any:
    from nomagic.io.inputs import identify

    found = identify(source)
    if found.kind in ("fcidump", "pauli"):
        from nomagic.io.hamiltonians import parse_hamiltonian

        if molecular:
            kind = "an FCIDUMP" if found.kind == "fcidump" else "a Pauli sum"
            raise InputError(f"--{next(iter(molecular)).replace('_', '-')} is for geometries, and {source} is {kind}")
        return parse_hamiltonian(found, spin=spin, max_memory=max_memory)
    from nomagic.chemistry.molecule import MoleculeOptions
    from nomagic.chemistry.system import Molecule
    from nomagic.io.geometry import only_frame, parse_inline, parse_xyz

    unit = molecular.pop("unit", "angstrom")
    geometry = (
        parse_inline(found.text, unit)
        if found.kind == "inline"
        else only_frame(parse_xyz(found.text, found.name, unit), found.name)
    )
    return Molecule.at(geometry, MoleculeOptions(spin=spin or 0, **molecular), max_memory)
