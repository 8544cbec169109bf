"""`nomagic afqmc`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.progress import sampling_progress
from nomagic.cli.running import run_command


@takes(shared.output, shared.limits)
def afqmc(
    file: Annotated[Path, Argument(metavar="STATE.h5", help="A saved state of electrons: the trial.", readable=False)],
    target_error: Annotated[
        float | None, Option(metavar="HARTREE", help="Run until the standard error is this small.")
    ] = None,
    walkers: Annotated[int | None, Option(help="On all MPI ranks together.  [default: 128 on each]")] = None,
    time_step: Annotated[float | None, Option(help="In inverse hartree.  [default: 0.01]")] = None,
    max_steps: Annotated[int | None, Option(help="Stop after so many steps.")] = None,
    seed: Annotated[
        int | None, Option(help="The same seed, threads and ranks give the same run.  [default: 0]")
    ] = None,
    **given: object,
) -> None:
    """Run phaseless auxiliary-field quantum Monte Carlo, with a saved state as its trial.

    With no --target-error, --max-time or --max-steps, it stops at an error of 0.001 or after ten minutes.

    \b
    Example:
      nomagic run "N 0 0 0; N 0 0 1.6" --basis cc-pvdz --frozen-core -n 16 --project-spin -o n2.h5
      nomagic afqmc n2.h5 --target-error 1e-3 --plot trace.png
    """
    given |= {"walkers": walkers, "time_step": time_step, "seed": seed}
    run_command(nomagic.afqmc, file, given | {"target_error": target_error, "max_steps": max_steps}, sampling_progress)
