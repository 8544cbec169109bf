"""`nomagic run`."""

from typing import Annotated

from typer import Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.running import run_command


@takes(*shared.OF_A_RUN)
def run(
    source: shared.Source,
    gradient: Annotated[bool, Option("--gradient", help="Also give the nuclear gradient.")] = False,
    block: shared.Block = None,
    **given: object,
) -> None:
    """Find the ground state of a molecule, an FCIDUMP or a Pauli sum.

    \b
    Example:
      nomagic run "H 0 0 0; F 0 0 0.93" --basis cc-pvdz --target-error 3e-4
    """
    run_command(nomagic.solve, source, given | {"gradient": gradient, "block": block})
