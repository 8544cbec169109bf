"""`nomagic ladder`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.reading import read_system
from nomagic.cli.solving import solve_and_report


def ladder(
    source: shared.Source,
    components: shared.Components,
    max_multiplicity: Annotated[
        int | None, Option(help="The last 2S + 1.  [default: that of all unpaired electrons aligned]")
    ] = None,
    basis: shared.Basis = None,
    charge: shared.Charge = None,
    spin: Annotated[
        int | None, Option(help="N_alpha - N_beta of the mean field. The ladder begins at the least spin regardless.")
    ] = None,
    unit: shared.Unit = None,
    ecp: shared.Ecp = None,
    frozen_core: shared.FrozenCore = False,
    density_fit: shared.DensityFit = False,
    seed: shared.Seed = 0,
    project: shared.Project = False,
    start: shared.Start = None,
    rounds: shared.Rounds = None,
    tolerance: shared.Tolerance = None,
    out: shared.Out = None,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Also draw the levels here.", readable=False)] = None,
    resume: shared.Resume = False,
    force: shared.Force = False,
    max_time: shared.MaxTime = None,
    max_memory: shared.MaxMemory = None,
    threads: shared.Threads = None,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
) -> None:
    """Find the lowest state of each spin, and the Heisenberg coupling J of their energies."""
    given = dict(locals())

    def build(reference_energy: float | None) -> Any:
        if plot is not None:
            from nomagic.plotting import check_picture

            check_picture(plot, replace=force or resume)
            if out is not None and plot.resolve() == out.resolve():
                raise nomagic.InputError("--plot and --out name the same file")
        return read_system(given, reference_energy)

    def draw(result: Any) -> None:
        if plot is not None:
            nomagic.plot(result, plot, force=True)

    solve_and_report(given, build, "ladder", draw, max_multiplicity=max_multiplicity)
