"""`nomagic run`."""

from typing import Annotated, Any

from typer import Option

from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.reading import read_system
from nomagic.cli.solving import solve_and_report


@takes(shared.accuracy, shared.molecule, shared.state, shared.search, shared.output, shared.limits)
def run(
    source: shared.Source,
    gradient: Annotated[bool, Option("--gradient", help="Also give the nuclear gradient.")] = False,
    block: shared.Block = None,
    plot: shared.Plot = None,
    **given: Any,
) -> None:
    """Find the ground state of a molecule, an FCIDUMP or a Pauli sum.

    \b
    Example:
      nomagic run "H 0 0 0; F 0 0 0.93" --basis cc-pvdz --project --target-error 3e-4
    """
    given |= {"source": source, "gradient": gradient, "plot": plot}
    solve_and_report(given, lambda reference_energy: read_system(given, reference_energy), block=block)
