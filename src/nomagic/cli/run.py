"""`nomagic run`."""

from typing import Annotated, Any

import typer

from nomagic.cli import options as shared
from nomagic.cli.running import megabytes
from nomagic.cli.solving import chosen, solve_and_report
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
    given = dict(locals())
    if spin is None and multiplicity is not None:
        spin = multiplicity - 1
    molecular = chosen(given, "basis", "charge", "unit", "ecp", "frozen_core", "density_fit")
    solve_and_report(given, lambda: _read_system(source, spin, molecular, megabytes(max_memory)))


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
