"""`nomagic ladder`."""

from typing import Annotated

from typer import Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.running import run_command


@takes(*shared.OF_A_RUN, without=("sector", "multiplicity", "project_spin", "roots", "method"))
def ladder(
    source: shared.Source,
    max_multiplicity: Annotated[
        int | None, Option(help="The last 2S + 1.  [default: that of all unpaired electrons aligned]")
    ] = None,
    target_error: Annotated[
        float | None, Option(metavar="HARTREE", help="Grow until each gap from the lowest level is this certain.")
    ] = None,
    **given: object,
) -> None:
    """Find the lowest state of each spin, and the Heisenberg coupling J of their energies.

    It begins at the least spin that the electrons can have. --spin only chooses the mean field.

    \b
    Example:
      nomagic ladder "N 0 0 0; N 0 0 2.5" --frozen-core --target-error 1e-5 --plot levels.png
    """
    run_command(nomagic.ladder, source, given | {"max_multiplicity": max_multiplicity, "target_error": target_error})
