"""Keywords of the public calls: PySCF's names for them, and the refusal of an unknown one."""

import inspect
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

from nomagic.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

ALIASES = {"ndet": "components", "nroots": "roots", "conv_tol": "tolerance", "max_cycle": "max_iterations"}


class UnknownKeyword(InputError, TypeError):
    """Python's own error for an unknown keyword is a TypeError."""


def nearest(name: str, known: Collection[str], least_likeness: float = 0.0) -> str | None:
    return next(iter(get_close_matches(name.lower(), known, 1, least_likeness)), None)


def understood(caller: str, given: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """`given` under the names in `known`."""
    aliases = {alias: name for alias, name in ALIASES.items() if name in known and alias not in known}
    renamed: dict[str, Any] = {}
    for key, value in given.items():
        if (name := aliases.get(key, key)) not in known:
            raise UnknownKeyword(f"{caller} has no option {key!r}: did you mean {nearest(key, [*known, *aliases])!r}?")
        if name in renamed:
            other = next(alias for alias in aliases if aliases[alias] == name)
            raise UnknownKeyword(f"{name} and {other} are one option of {caller}: give only one")
        renamed[name] = value
    return renamed


def checks_keywords(*further: str) -> Callable[[F], F]:
    """For a function that takes its named parameters, and the `further` ones through `**`."""

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters.values()
        known = [own.name for own in parameters if own.kind is not own.VAR_KEYWORD and own.name != "self"]

        @wraps(function)
        def checked(*arguments: Any, **given: Any) -> Any:
            caller = function.__qualname__.removesuffix(".__init__")
            return function(*arguments, **understood(caller, given, [*known, *further]))

        return cast(F, checked)

    return decorate
