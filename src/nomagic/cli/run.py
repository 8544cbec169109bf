"""`nomagic run`."""

from typing import Annotated

import typer

from nomagic.cli import options as shared
from nomagic.cli.reading import read_system
from nomagic.cli.solving import solve_and_report


def run(
    source: shared.Source,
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
    project_spin: shared.ProjectSpin = False,
    start: shared.Start = None,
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
    solve_and_report(given, lambda reference_energy: read_system(given, reference_energy))
