"""What `run` and `model` share: from the parsed options to the printed result."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from nomagic.cli.progress import solver_progress
from nomagic.cli.report import reporter
from nomagic.cli.running import command, megabytes, time_left


def solve_and_report(given: dict[str, Any], build_system: Callable[[], Any]) -> None:
    """`given` holds a command's parameters. Those named like a field of `Settings` go to the solver."""
    report = reporter(given["as_json"])
    with command(report):
        from nomagic.api import solve
        from nomagic.runtime.memory import require_memory
        from nomagic.solver.settings import Settings
        from nomagic.workflow.calculation import memory_for_solver
        from nomagic.workflow.checkpoint import read_for_resume

        options = {field.name: given[field.name] for field in fields(Settings) if field.name in given}
        options["max_memory"] = megabytes(given["max_memory"])
        files = {name: given[name] for name in ("resume", "force")}
        # Refuse what can be refused before the input is read.
        settings = Settings(**options)
        require_memory(memory_for_solver(settings.components), settings.max_memory)
        read_for_resume(given["out"], "state", lambda _: None, **files)
        system = build_system()
        options["max_time"] = time_left(settings.max_time)
        with solver_progress(settings.components, given["quiet"]) as progress:
            result = solve(system, out=given["out"], threads=given["threads"], progress=progress, **files, **options)
        report(result)


def chosen(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: given[name] for name in names if given[name] is not None and given[name] is not False}
