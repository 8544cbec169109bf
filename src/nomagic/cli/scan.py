"""`nomagic scan`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nomagic.cli import options as shared
from nomagic.cli.progress import scan_progress
from nomagic.cli.report import reporter
from nomagic.cli.running import command, megabytes


def scan(
    source: Annotated[
        str, Argument(metavar="GEOMETRY", help='A template such as "He 0 0 0; He 0 0 {R}", or an XYZ file of frames.')
    ],
    components: shared.Components,
    values: Annotated[
        str | None,
        Option(metavar="START:STOP:STEP", help="For the template. STOP is included. A list with commas also works."),
    ] = None,
    basis: shared.Basis = None,
    charge: shared.Charge = None,
    spin: shared.Spin = None,
    unit: shared.Unit = None,
    ecp: shared.Ecp = None,
    frozen_core: shared.FrozenCore = False,
    density_fit: shared.DensityFit = False,
    window: Annotated[
        int | None, Option(help="Neighbours on each side that join a point's union.  [default: all]")
    ] = None,
    complement: Annotated[
        int | None,
        Option(help="How many of a point's determinants are chosen for the union's sake.  [default: a sixth]"),
    ] = None,
    method: shared.Method = "grow",
    seed: shared.Seed = 0,
    project: shared.Project = False,
    sector: shared.Sector = None,
    multiplicity: shared.Multiplicity = None,
    project_spin: shared.ProjectSpin = False,
    out: shared.Out = None,
    csv: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the table here.", readable=False)] = None,
    resume: shared.Resume = False,
    force: shared.Force = False,
    max_time: shared.MaxTime = None,
    max_memory: shared.MaxMemory = None,
    threads: shared.Threads = None,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
) -> None:
    """Follow a bond or a path, and join the geometries by nuclear union CI."""

    def report(result: Any) -> None:
        reporter(as_json)(result)
        if csv is not None:
            write_atomically(csv, result.to_csv().encode())

    with command(report):
        import nomagic
        from nomagic.io.atomic import check_writable, write_atomically

        if csv is not None:
            check_writable(csv, replace=force or resume)
            if out is not None and csv.resolve() == out.resolve():
                raise nomagic.InputError("--csv and --out name the same file")
        with scan_progress(quiet) as progress:
            result = nomagic.scan(
                source, values, components=components, basis=basis or "sto-3g", charge=charge or 0, spin=spin,
                unit=unit or "angstrom", ecp=ecp, frozen_core=frozen_core, density_fit=density_fit, window=window,
                complement=complement, method=method, seed=seed, out=out, resume=resume, force=force, threads=threads,
                max_time=max_time, max_memory=megabytes(max_memory), progress=progress, project=project, sector=sector,
                multiplicity=multiplicity, project_spin=project_spin,
            )  # fmt: skip
        report(result)
