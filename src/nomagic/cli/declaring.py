"""Commands that take whole groups of options, and help that shows the groups."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from typer.core import TyperCommand

Function = Callable[..., None]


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
