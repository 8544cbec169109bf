"""`nomagic model`."""

import inspect
import re
from functools import partial
from typing import Annotated, Any

from typer import Argument

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.options import flag, option, takes
from nomagic.cli.running import run_command
from nomagic.errors import InputError

MODELS = {
    "ising": "transverse_ising",
    "heisenberg": "heisenberg",
    "xxz": "xxz",
    "hubbard": "hubbard",
    "bose-hubbard": "bose_hubbard",
    "oscillators": "coupled_oscillators",
    "henon-heiles": "henon_heiles",
}
_STRENGTHS = ("coupling", "second_coupling", "field", "hopping", "second_hopping", "interaction", "site_energy")


def parameters(
    sites: str | None = option("10 for a chain, 4x4 for a rectangle, or the number of oscillators."),
    periodic: bool = flag("--periodic", "Join the ends."),
    antiperiodic: str | None = option("Join these ends with a sign. A chain lies along x.", metavar="x|y|xy"),
    edges: str | None = option("Any graph: 0-1,1-2,2-0, or a file with two sites a line."),
    coupling: str | None = option("For spins [default: 1], or oscillators.", metavar="J"),
    second_coupling: str | None = option("Between second neighbours.", "--j2", "--second-coupling", metavar="J2"),
    field: str | None = option("Along x for Ising [default: 1], along z for other spins.", metavar="H"),
    anisotropy: float | None = option("XXZ: the factor of ZZ.  [default: 1]"),
    hopping: str | None = option("Hubbard and Bose-Hubbard.  [default: 1]", metavar="T"),
    second_hopping: str | None = option("Between second neighbours.", "--t2", "--second-hopping", metavar="T2"),
    interaction: str | None = option("On a site.  [default: 4 for Hubbard, 2 for Bose-Hubbard]", metavar="U"),
    site_energy: str | None = option("Hubbard and Bose-Hubbard.  [default: 0]", metavar="E"),
    electrons: str | None = option("Hubbard: a total, or up,down.  [default: half filling]"),
    particles: int | None = option("Bose-Hubbard.  [default: one a site]"),
    levels: int | None = option("Oscillators: basis states for each mode.  [default: 8]"),
    potential: str | None = option("Oscillators: a polynomial such as '0.1 q0^4 - 0.2 q0 q1'."),
    frequencies: str | None = option("With --potential: one for each mode, with commas.  [default: all 1]"),
    complex_components: bool = flag("--complex-components", "Complex components for a real model."),
) -> None:
    """Model"""


@takes(parameters, shared.accuracy, shared.route, shared.state, shared.search, shared.output, shared.limits)
def model(
    name: Annotated[str, Argument(metavar="MODEL", help=f"One of: {', '.join(MODELS)}.")],
    block: shared.Block = None,
    **given: object,
) -> None:
    """Find the ground state of a ready model: spins, lattice fermions, bosons or oscillators.

    Each strength is one number, or a list with commas that has one for each bond or site.

    \b
    Example:
      nomagic model hubbard --sites 4x4 --periodic --electrons 5,5 -n 8 --project
    """
    built, given = ready_model(name, given)
    run_command(nomagic.solve, built, given | {"block": block})


def ready_model(name: str | None, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """What builds the model of that `name`, and the options that are not its `parameters`."""
    names = inspect.signature(parameters).parameters
    values = {key: given[key] for key in names if given[key] is not None and given[key] is not False}
    builder = partial(_build, name and name.lower(), values.pop("sites", None), values, given.get("multiplicity"))
    is_wanted = name is not None or values or given["sites"] is not None
    return builder if is_wanted else None, {key: value for key, value in given.items() if key not in names}


def _build(name: str | None, sites: str | None, given: dict[str, Any], multiplicity: int | None) -> Any:
    from nomagic import models
    from nomagic.io.model_text import parse_frequencies, parse_polynomial, parse_strengths

    if name is None:
        option = next(iter(given), "sites").replace("_", "-")
        raise InputError(f"--{option} is for a ready model: give one as the input, from {', '.join(MODELS)}")
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}: choose {', '.join(MODELS)}")
    builder = getattr(models, MODELS[name])
    shape = _whole_numbers("--sites", sites, "10 or 4x4") if sites is not None else []
    if name == "oscillators" and "potential" in given:
        builder, given["potential"] = models.oscillators, parse_polynomial(given["potential"])
        modes = shape[0] if shape else 1 + max((mode for term in given["potential"] for mode in term), default=0)
        given["frequencies"] = parse_frequencies(given.get("frequencies"), modes, exactly=bool(shape))
    given |= {key: parse_strengths(key, given[key]) for key in _STRENGTHS if key in given}
    accepted = inspect.signature(builder).parameters
    if "lattice" in accepted:
        given["lattice"] = _lattice(
            shape, given.pop("edges", None), given.pop("periodic", False), given.pop("antiperiodic", False)
        )
    elif "modes" in accepted:
        if len(shape) != 1:
            raise InputError("give the number of oscillators with --sites")
        if isinstance(given.get("coupling"), list):
            raise InputError("oscillators take one --coupling: give others with --potential")
        given["modes"] = shape[0]
    if unknown := [key for key in given if key not in accepted]:
        raise InputError(f"--{unknown[0].replace('_', '-')} does not apply to this {name} model")
    if "electrons" in given:
        counts = _whole_numbers("--electrons", given["electrons"], "10 or 5,5")
        given["electrons"] = counts[0] if len(counts) == 1 else tuple(counts)
    if multiplicity and "electrons" in accepted:
        total = given.get("electrons", given["lattice"].sites)
        if isinstance(total, int):
            down, odd = divmod(total - multiplicity + 1, 2)
            if odd or down < 0:
                raise InputError(f"{total} electrons cannot have multiplicity {multiplicity}")
            given["electrons"] = total - down, down
    return builder(**given)


def _lattice(shape: list[int], edges: str | None, periodic: bool, antiperiodic: bool | str) -> Any:
    from nomagic import models
    from nomagic.io.model_text import parse_edges

    if edges is None:
        if not shape:
            raise InputError("give the lattice with --sites (10, or 4x4) or --edges")
        return models.rectangle(*[*shape, 1][:2], periodic=periodic, antiperiodic=antiperiodic)
    if periodic or antiperiodic or len(shape) > 1:
        raise InputError("--edges gives the whole graph, so --periodic, --antiperiodic and a rectangle do not apply")
    return models.Lattice(parse_edges(edges), shape[0] if shape else None)


def _whole_numbers(option: str, text: str, examples: str) -> list[int]:
    if not re.fullmatch(r"\s*[0-9]{1,12}(\s*[x×,+]\s*[0-9]{1,12})?\s*", text.lower()):
        raise InputError(f"{option} must look like {examples}, not {text!r}")
    return [int(number) for number in re.findall(r"[0-9]+", text)]
