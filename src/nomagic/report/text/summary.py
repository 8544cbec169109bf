"""The text of any result."""

from collections.abc import Callable

from nomagic.records import JsonObject
from nomagic.report.text.layout import listed
from nomagic.report.text.run import afqmc_summary, run_summary
from nomagic.report.text.series import ladder_table, scan_table
from nomagic.report.text.spectrum import spectrum_table, state_scan_table
from nomagic.results.state import Result
from nomagic.results.storable import Storable


def _orbitals_summary(found: JsonObject) -> str:
    active = f"{found['active_orbitals']} orbitals ({found['active_space']}), from {found['mean_field']}"
    return listed(
        [
            ("System", found["system"]),
            ("Active", active),
            ("Checkpoint", f"of the orbitals, after {found['orbital_steps']} steps: go on with --resume"),
            ("Time", f"{found['seconds']:.1f} s"),
        ]
    )


_FROM_JSON: dict[str, Callable[[JsonObject], str]] = {
    "ladder": ladder_table,
    "spectrum": spectrum_table,
    "scan": scan_table,
    "scan of states": state_scan_table,
    "afqmc": afqmc_summary,
    "orbitals": _orbitals_summary,
}


def summarise(result: Storable) -> str:
    """What the command prints for the result."""
    return run_summary(result) if isinstance(result, Result) else _FROM_JSON[result.content](result.to_dict())
