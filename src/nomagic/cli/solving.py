"""What the commands that solve share: from the parsed options to the printed result."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from itertools import combinations
from typing import Any

from nomagic.cli.progress import solver_progress
from nomagic.cli.report import reporter
from nomagic.cli.running import command, megabytes, time_left
from nomagic.errors import InputError


def solve_and_report(
    given: dict[str, Any], build_system: Callable[[float | None], Any], function: str = "solve", **arguments: Any
) -> None:
    """Call nomagic's `function`. `given` holds a command's parameters; those named like a setting go to the solver.

    `build_system` is passed the reference energy of the work that is resumed.
    """
    with command(lambda result: write_outputs(result, given)), ExitStack() as held:
        require_size(given)
        from nomagic import api
        from nomagic.runtime.threads import using_threads
        from nomagic.solver.footprint import planning
        from nomagic.solver.settings import Settings, components_or_default, require_integer
        from nomagic.workflow.checkpoint import own_output

        options = {field.name: given[field.name] for field in fields(Settings) if field.name in given}
        options["max_memory"] = megabytes(given["max_memory"])
        options["components"] = components_or_default(given["components"], given.get("target_error"))
        files = {name: given[name] for name in ("out", "resume", "force")}
        # Refuse what can be refused before the input is read.
        settings = Settings(**options | {"project_spin": given.get("project_spin", function == "ladder")})
        require_integer("the number of threads", 1 if given["threads"] is None else given["threads"], 1)
        claim_outputs(given, held)
        content = "state" if function == "solve" else function
        reference_energy = held.enter_context(own_output(content=content, convert=_reference_energy, **files))
        start = None if given["start"] is None else api.load(given["start"])
        with planning(settings), using_threads(given["threads"]):
            system = build_system(reference_energy)
        options |= {"max_time": time_left(settings.max_time), "multiplicity": given.get("multiplicity")}
        with solver_progress(given["components"], given["quiet"]) as progress:
            result = getattr(api, function)(
                system, start=start, threads=given["threads"], progress=progress, **files, **options, **arguments
            )
        write_outputs(result, given)


def require_size(given: dict[str, Any]) -> None:
    if given["components"] is None and given.get("target_error") is None:
        other = ", or the accuracy that you want with --target-error" * ("target_error" in given)
        raise InputError(f"give the number of components with -n (--components){other}")


def claim_outputs(given: dict[str, Any], held: ExitStack) -> None:
    """Refuse a picture or a table that could not be written once the work is done."""
    from nomagic.io.atomic import claimed

    paths = {name: given[name] for name in ("plot", "csv", "out") if given.get(name) is not None}
    for first, second in combinations(paths, 2):
        if paths[first].resolve() == paths[second].resolve():
            raise InputError(f"--{first} and --{second} name the same file")
    if "plot" in paths:
        from nomagic.plotting import check_picture

        check_picture(paths["plot"], replace=True)
    for name in ("plot", "csv"):
        held.enter_context(claimed(paths.get(name), replace=given["force"] or given["resume"]))


def write_outputs(result: Any, given: dict[str, Any]) -> None:
    from nomagic.io.atomic import write_atomically

    reporter(given["as_json"])(result)
    if given.get("csv") is not None:
        write_atomically(given["csv"], result.to_csv().encode())
    if given.get("plot") is not None:
        from nomagic.plotting import plot

        plot(result, given["plot"], force=True)


def _reference_energy(root: Any) -> float | None:
    state = next(iter(root.members["states"].members.values())) if "states" in root.members else root
    return state.json("properties").get("reference_energy")


def chosen(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: given[name] for name in names if given[name] is not None and given[name] is not False}
