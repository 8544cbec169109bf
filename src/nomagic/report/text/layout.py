"""Rows, columns and the lines that several summaries share."""

from typing import Any

from nomagic.wording import plain, with_error

Rows = list[tuple[str, str]]
Columns = dict[str, list[str]]


def listed(rows: Rows) -> str:
    return "\n".join(f"{name:<12} {value}" for name, value in rows)


def table(columns: Columns) -> str:
    padded = [
        [cell.rjust(max(map(len, [title, *cells]))) for cell in (title, *cells)] for title, cells in columns.items()
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def cells(values: list[Any], style: str) -> list[str]:
    return ["-" if value is None else format(value, style) for value in values]


def cells_with_errors(values: list[float | None], errors: list[float | None]) -> list[str]:
    pairs = zip(values, errors, strict=True)
    return ["-" if value is None or error is None else with_error(value, error) for value, error in pairs]


def molecule(found: dict[str, Any]) -> str:
    return f"{found['formula']}, charge {found['charge']}, spin {found['spin']} (N_alpha - N_beta)"


def frozen_core(found: dict[str, Any]) -> list[str]:
    return [f"Frozen core: {found['frozen_core']}"] if "frozen_core" in found else []


def target(found: dict[str, Any], unit: str) -> Rows:
    if "target_met" not in found:
        return []
    return [("Target", f"{plain(found['target_error'])}{unit}: {'met' if found['target_met'] else 'not met'}")]
