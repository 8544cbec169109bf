"""The options that several commands share, in groups. Each function of a group only declares them, for `takes`."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

Function = Callable[..., None]
File = Annotated[Path, Argument(metavar="FILE.h5", help="A file that nomagic wrote.", readable=False)]
Source = Annotated[
    str,
    Argument(
        metavar="INPUT", help='A geometry file, a geometry such as "H 0 0 0; F 0 0 0.93", an FCIDUMP or a Pauli sum.'
    ),
]
Block = Annotated[
    str | None,
    Option(metavar="SITES", help="Spins, qubits, oscillators: treat each 8 sites, or each 2x2, exactly, as one block."),
]
Force = Annotated[bool, Option("--force", help="Replace an existing output file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print no progress.")]


def takes(*groups: Function, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Give a command the parameters of the `groups`, which reach it as keywords. A group's docstring is its title."""

    def extend(command: Function) -> Function:
        parameters = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        taken = {parameter.name for parameter in parameters} | set(without)
        for group in groups:
            for parameter in inspect.signature(group).parameters.values():
                parameter.annotation.__metadata__[0].rich_help_panel = group.__doc__
                parameters += [parameter] * (parameter.name not in taken)
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return extend


class GroupedCommand(TyperCommand):
    """Typer shows groups only in boxes, which are slow to draw and hard to search."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def accuracy(
    target_error: Annotated[
        float | None, Option(metavar="HARTREE", help="Grow until the estimate of the exact energy is this certain.")
    ] = None,
    components: Annotated[
        int | None,
        Option("-n", "--components", "--ndet", help="The most independent components. Optional with --target-error."),
    ] = None,
    extrapolate: Annotated[
        bool, Option("--extrapolate", help="Also estimate the exact energy, with an uncertainty.")
    ] = False,
    pt2: Annotated[bool, Option("--pt2", help="Also give the second-order correction.")] = False,
) -> None:
    """Accuracy"""


def states(
    states: Annotated[
        str | None,
        Option(metavar="K", help="How many of each multiplicity, with the lowest and each partner; or a list: 4,3."),
    ] = None,
    multiplicities: Annotated[
        str | None, Option(metavar="1,3", help="As 2S + 1.  [default: that of the ground state]")
    ] = None,
    gap_error: Annotated[
        float | None,
        Option(
            metavar="EV", help="Grow until each gap is this certain. A model's is in its own unit.  [default: 0.02]"
        ),
    ] = None,
) -> None:
    """States"""


def molecule(
    basis: Annotated[
        str | None, Option(help="A name, a file, or one for each element: O=cc-pvtz,H=cc-pvdz.  [default: sto-3g]")
    ] = None,
    charge: Annotated[int | None, Option(help="The total charge.  [default: the file's, or 0]")] = None,
    spin: Annotated[int | None, Option(help="N_alpha - N_beta, as in PySCF.  [default: the file's, or 0]")] = None,
    unit: Annotated[str | None, Option(help="angstrom or bohr.  [default: the file's, or angstrom]")] = None,
    ecp: Annotated[str | None, Option(help="A core potential by name.  [default: the basis's own]")] = None,
    frozen_core: Annotated[bool, Option("--frozen-core", help="Leave the chemical core uncorrelated.")] = False,
    density_fit: Annotated[
        bool | None,
        Option(
            "--density-fit/--no-density-fit",
            help="Use the density-fitted Hamiltonian.  [default: with --active, over 150 functions]",
            show_default=False,
        ),
    ] = None,
    auxbasis: Annotated[
        str | None, Option(metavar="NAME", help="The fitting basis. Implies --density-fit.  [default: PySCF's]")
    ] = None,
    x2c: Annotated[bool, Option("--x2c", help="Scalar relativity, by the spin-free X2C Hamiltonian.")] = False,
) -> None:
    """Molecule"""


def active_space(
    active: Annotated[
        str | None,
        Option(metavar="SPACE", help='Shells, as in "Fe 3d, O 2p"; electrons and orbitals, as in 8,8; or auto.'),
    ] = None,
    max_orbitals: Annotated[int | None, Option(help="The most active orbitals.  [default: 14 for auto]")] = None,
    optimize_orbitals: Annotated[
        bool, Option("--optimize-orbitals", help="CASSCF. Several states share orbitals that are best on average.")
    ] = False,
    outer: Annotated[
        str | None, Option(metavar="METHOD", help="The correlation outside the space: nevpt2, ac0, pt2 or pdft.")
    ] = None,
) -> None:
    """Active space"""


def local_spins(
    local_spins: Annotated[
        bool, Option("--local-spins", help="Also give <S_A.S_B>, charges and spin populations, by atom or orbital.")
    ] = False,
    fragments: Annotated[
        str | None,
        Option(
            metavar="GROUPS", help='For --local-spins: atoms or orbitals from 0, as in "0,3-5; 1,6-8" or "a=0; b=1".'
        ),
    ] = None,
) -> None:
    """Local spins"""


def state(
    project: Annotated[
        bool | None,
        Option(
            "--project/--no-project",
            help="Optimise the symmetry-projected state.  [default: with --target-error and one root]",
            show_default=False,
        ),
    ] = None,
    sector: Annotated[
        str | None, Option(help="The sector to project on, such as B1,even or k=pi,0.  [default: the lowest]")
    ] = None,
    multiplicity: Annotated[int | None, Option(help="Seek this total spin, as 2S + 1: 1 for a singlet.")] = None,
    project_spin: Annotated[
        bool,
        Option(
            "--project-spin", help="Optimise the state projected on an exact spin: --multiplicity, or else S = S_z."
        ),
    ] = False,
    roots: Annotated[int, Option(help="The number of lowest states to find.")] = 1,
) -> None:
    """State"""


def search(
    start: Annotated[
        Path | None, Option(metavar="FILE.h5", help="Begin from this saved state.", readable=False)
    ] = None,
    method: Annotated[
        str,
        Option(help="grow; evolve, the paper's algorithm; or fixed, to solve only for the coefficients of --start."),
    ] = "grow",
    seed: Annotated[int, Option(help="The same seed and thread count give the same result.")] = 0,
    rounds: Annotated[
        int | None, Option(help="Rounds of overshooting and pruning; more find better minima.  [default: automatic]")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="Converged when 20 steps gain less energy than this.  [default: automatic]")
    ] = None,
    max_iterations: Annotated[int, Option(help="The most steps of the final relaxation.")] = 3000,
    relax: Annotated[bool, Option("--relax/--no-relax", help="The final relaxation.")] = True,
    search: Annotated[
        bool | None,
        Option(
            "--search/--no-search",
            help="Look for a lower state at the end.  [default: with any estimate, and in a ladder]",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Search"""


def output(
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE.h5", help="Save here, with checkpoints on the way.", readable=False),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the file given to --out.")] = False,
    force: Annotated[bool, Option("--force", help="Replace an existing output file.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Also draw the result here.", readable=False)] = None,
    dpi: Annotated[int | None, Option(help="The resolution of --plot, in dots per inch.  [default: 150]")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print no progress.")] = False,
) -> None:
    """Output"""


def limits(
    max_time: Annotated[float | None, Option(metavar="SECONDS", help="Stop then, and keep the best so far.")] = None,
    max_memory: Annotated[
        str | None, Option(metavar="MB", help="In MB, or with a unit: 8GB.  [default: all that the job may use]")
    ] = None,
    threads: Annotated[int | None, Option(help="Threads to use.  [default: OMP_NUM_THREADS, or all cores]")] = None,
) -> None:
    """Limits"""


#: The groups of `run` and `ladder`.
OF_A_RUN = accuracy, molecule, active_space, local_spins, state, search, output, limits
