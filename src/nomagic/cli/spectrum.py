"""`nomagic spectrum`."""

import os
from typing import Annotated

from typer import Argument, Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.declaring import takes
from nomagic.cli.model import MODELS, parameters, ready_model
from nomagic.cli.progress import solver_progress
from nomagic.cli.running import run_command


@takes(
    shared.states, shared.molecule, shared.active_space, shared.local_spins, parameters, shared.output, shared.limits
)
def spectrum(
    source: Annotated[
        str,
        Argument(
            metavar="INPUT", help="A geometry or its file, an FCIDUMP, a Pauli sum, or the name of a ready model."
        ),
    ],
    components: Annotated[
        int | None,
        Option("-n", "--components", "--ndet", help="The components of each state. With --gap-error, the most."),
    ] = None,
    sector: Annotated[str | None, Option(help="Only the states of this sector, such as B1.  [default: all]")] = None,
    block: shared.Block = None,
    seed: Annotated[int, Option(help="The same seed and thread count give the same result.")] = 0,
    **given: object,
) -> None:
    """Find the lowest states of each multiplicity over all sectors, and their gaps with uncertainties.

    \b
    Example:
      nomagic spectrum water.xyz --basis aug-cc-pvdz --frozen-core --states 4,3 --multiplicities 1,3
    """
    name = source if source.lower() in MODELS and not os.path.isfile(source) else None
    model, given = ready_model(name, given)
    given |= {"components": components, "sector": sector, "block": block, "seed": seed}
    run_command(nomagic.spectrum, model or source, given, lambda quiet: solver_progress(None, quiet))
