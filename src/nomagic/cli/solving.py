"""What `run`, `model` and `ladder` share: from the parsed options to the printed result."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from nomagic.cli.progress import solver_progress
from nomagic.cli.report import reporter
from nomagic.cli.running import command, megabytes, time_left


def solve_and_report(
    given: dict[str, Any],
    build_system: Callable[[float | None], Any],
    function: str = "solve",
    after: Callable[[Any], None] | None = None,
    **arguments: Any,
) -> None:
    """Call nomagic's `function`. `given` holds a command's parameters; those named like a setting go to the solver.

    `build_system` is passed the reference energy of the work that is resumed, and `after` any result that is printed.
    """

    def report(result: Any) -> None:
        reporter(given["as_json"])(result)
        if after:
            after(result)

    with command(report):
        from nomagic import api
        from nomagic.runtime.memory import require_memory
        from nomagic.solver.settings import Settings
        from nomagic.workflow.calculation import memory_for_solver
        from nomagic.workflow.checkpoint import read_for_resume

        options = {field.name: given[field.name] for field in fields(Settings) if field.name in given}
        options["max_memory"] = megabytes(given["max_memory"])
        files = {name: given[name] for name in ("out", "resume", "force")}
        # Refuse what can be refused before the input is read.
        settings = Settings(**options)
        require_memory(memory_for_solver(settings.components), settings.max_memory)
        content = "state" if function == "solve" else function
        reference_energy = read_for_resume(content=content, convert=_reference_energy, **files)
        start = None if given["start"] is None else api.load(given["start"])
        system = build_system(reference_energy)
        options["max_time"] = time_left(settings.max_time)
        with solver_progress(settings.components, given["quiet"]) as progress:
            result = getattr(api, function)(
                system, start=start, threads=given["threads"], progress=progress, **files, **options, **arguments
            )
        report(result)


def _reference_energy(root: Any) -> float | None:
    state = next(iter(root.members["states"].members.values())) if "states" in root.members else root
    return state.json("properties").get("reference_energy")


def chosen(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: given[name] for name in names if given[name] is not None and given[name] is not False}
