"""What the commands that compute share: each calls its Python function with its options, and prints the result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nomagic.cli.progress import Display, solver_progress
from nomagic.cli.running import command, megabytes, print_result, time_left
from nomagic.errors import InputError

if TYPE_CHECKING:
    from nomagic.results.storable import Storable


def run_command(
    function: Callable[..., "Storable"],
    source: object,
    given: dict[str, Any],
    progress: Callable[[bool], Display] | None = None,
) -> None:
    """`given` holds the command's options. `progress` makes its display, from `--quiet`."""
    options = dict(given)
    as_json, quiet = options.pop("as_json"), options.pop("quiet")
    with command(lambda result: print_result(result, as_json)):
        if function.__name__ == "spectrum" and given["states"] is None:
            raise InputError("give the number of states with --states")
        has_size = given.get("components", 1) is not None or given.get("target_error") is not None
        if not has_size and not given.get("states") and given.get("active") is None:
            other = ", or the accuracy that you want with --target-error" * ("target_error" in given)
            raise InputError(f"give the number of components with -n (--components){other}")
        if given.get("project") is False and given.get("sector") is not None:
            raise InputError("--sector chooses what to project on, so it cannot go with --no-project")
        options |= {"max_memory": megabytes(given["max_memory"]), "max_time": time_left(given["max_time"])}
        with progress(quiet) if progress else solver_progress(given["components"], quiet) as display:
            result = function(source, progress=display, **options)
        print_result(result, as_json)
