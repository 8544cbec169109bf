"""`nomagic scan`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.progress import scan_progress
from nomagic.cli.running import run_command

_GROUPS = (
    shared.accuracy,
    shared.states,
    shared.molecule,
    shared.active_space,
    shared.state,
    shared.search,
    shared.output,
    shared.limits,
)


@takes(*_GROUPS, without=("roots", "start", "max_iterations"))
def scan(
    source: Annotated[
        str, Argument(metavar="GEOMETRY", help='A template such as "He 0 0 0; He 0 0 {R}", or a file of frames.')
    ],
    values: Annotated[
        str | None,
        Option(metavar="START:STOP:STEP", help="For the template. STOP is included. A list with commas also works."),
    ] = None,
    window: Annotated[
        int | None, Option(help="Neighbours on each side that join a point's union.  [default: all]")
    ] = None,
    complement: Annotated[
        int | None,
        Option(help="How many of a point's determinants are chosen for the union's sake.  [default: a sixth]"),
    ] = None,
    csv: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the table here.", readable=False)] = None,
    **given: object,
) -> None:
    """Follow a bond or a path, and join the geometries by nuclear union CI.

    \b
    Example:
      nomagic scan "H 0 0 0; F 0 0 {R}" --values 0.8:2.4:0.2 --basis 6-31g -n 12 --extrapolate --plot curve.png
    """
    given |= {"values": values, "window": window, "complement": complement, "csv": csv}
    run_command(nomagic.scan, source, given, scan_progress)
