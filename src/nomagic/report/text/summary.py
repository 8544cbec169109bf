"""The text of any result."""

from nomagic.aliases import JsonObject
from nomagic.report.text import run, series, spectrum
from nomagic.report.text.layout import format_rows
from nomagic.results.state import Result
from nomagic.results.storable import Storable


def _format_orbitals(record: JsonObject) -> str:
    rows = [
        ("System", record["system"]),
        ("Active", f"{record['active_orbitals']} orbitals ({record['active_space']}), from {record['mean_field']}"),
        ("Checkpoint", f"of the orbitals, after {record['orbital_steps']} steps: go on with --resume"),
        ("Time", f"{record['seconds']:.1f} s"),
    ]
    return format_rows(rows)


_FORMATTERS = {
    "ladder": series.format_ladder,
    "spectrum": spectrum.format_spectrum,
    "scan": series.format_scan,
    "scan of states": series.format_state_scan,
    "afqmc": run.format_afqmc,
    "orbitals": _format_orbitals,
}


def summarise(result: Storable) -> str:
    """What the command prints for the result."""
    return run.format_run(result) if isinstance(result, Result) else _FORMATTERS[result.content](result.to_dict())
