"""The commands that start from a saved file."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import nomagic
from nomagic.cli import options as shared
from nomagic.cli.options import flag, option
from nomagic.cli.progress import solver_progress
from nomagic.cli.running import command, print_result
from nomagic.errors import InputError, warn


def show(
    file: shared.File,
    as_json: shared.Json = False,
    csv: bool = flag("--csv", "Print a scan as CSV."),
) -> None:
    """Print any saved result."""
    with command():
        result = nomagic.load(file)
        if csv:
            print(_as_scan(result, file).to_csv(), end="")
        else:
            print_result(result, as_json)
        for message in result.warnings:
            warn(message)


def plot(
    file: shared.File,
    out: Annotated[
        Path, Option("--out", "-o", metavar="FILE.png", help="The picture: PNG, PDF, SVG or JPEG.", readable=False)
    ],
    dpi: int | None = option("The resolution, in dots per inch.  [default: 150]"),
    force: shared.Force = False,
) -> None:
    """Draw a run's convergence, a spectrum, a scan's curves, a ladder's levels or an AFQMC trace."""
    with command():
        _require_other(file, out)
        nomagic.plot(nomagic.load(file), out, dpi=dpi, force=force)
        print(f"Wrote {out}")


def export(
    file: shared.File,
    format: Annotated[
        str,
        Option(
            help="ipie, qmcpack, molden (natural orbitals), nto (natural transition orbitals), pyscf (a CI vector) "
            "or fcidump."
        ),
    ],
    out: Annotated[
        str, Option("--out", "-o", metavar="PATH", help="A file; for ipie and qmcpack, a folder gets two files.")
    ],
    root: int = option("Which state of a spectrum, a ladder or --roots, counted from 0.", default=0),
    padding: bool = option(
        "qmcpack: add the weightless determinants that ipie needs to read it.", "--padding/--no-padding", default=True
    ),
    fit: int | None = option(
        "ipie, qmcpack: write at most N plain determinants, as a fit if the state needs more.", metavar="N"
    ),
    force: shared.Force = False,
) -> None:
    """Write a saved state for another program."""
    with command():
        _require_other(file, Path(out))
        state = nomagic.load(file)
        for path in nomagic.export(state, format.lower(), out, root=root, force=force, padding=padding, fit=fit):
            print(f"Wrote {path}")


def extract(
    file: shared.File,
    value: Annotated[
        float, Option(help="A scan's value or frame, a ladder's multiplicity, or a spectrum's state from 0.")
    ],
    components: int | None = option(
        "Compress to this many determinants.  [default: keep the pool]", "-n", "--components"
    ),
    out: Path | None = option("Save it here.", "--out", "-o", metavar="FILE.h5"),
    force: shared.Force = False,
    as_json: shared.Json = False,
    quiet: shared.Quiet = False,
) -> None:
    """Take the union state at one point out of a scan, whole or compressed, or one state out of several."""
    with command(lambda result: print_result(result, as_json)):
        from nomagic.io.atomic import check_writable

        whole = nomagic.load(file)
        take = {"ladder": "state", "spectrum": "state", "scan of states": "at"}.get(whole.content)
        if take and components is not None:
            raise InputError(f"-n compresses a scan's union state; a {whole.content}'s states are taken as they are")
        curve = whole if take else _as_scan(whole, file)
        if out is not None:
            _require_other(file, out)
            check_writable(out, replace=force)
        if components is None:
            result = getattr(curve, take)(value) if take else curve.union_state(curve.index_of(value))
            if out is not None:
                result.save(out, force=force)
        else:
            with solver_progress(components, quiet) as progress:
                result = curve.compress(curve.index_of(value), components, out=out, force=force, progress=progress)
        print_result(result, as_json)


def _as_scan(loaded: Any, file: Path) -> Any:
    kinds = {
        "state": "one state",
        "ladder": "a ladder",
        "spectrum": "a spectrum",
        "afqmc": "an AFQMC run",
        "orbitals": "only orbitals",
    }
    if loaded.content in kinds:
        raise InputError(f"{file} holds {kinds[loaded.content]}, not a scan")
    return loaded


def _require_other(file: Path, out: Path) -> None:
    if file.resolve() == out.resolve():
        raise InputError(f"--out would replace the input, {file}")
