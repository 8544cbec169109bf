"""Keywords of the public calls: PySCF's names for them, the refusal of an unknown one, and their way inside."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from difflib import get_close_matches
from functools import wraps
from inspect import Parameter
from typing import Any, TypeVar, cast, get_args

from nomagic.errors import InputError

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])

ALIASES = {"ndet": "components", "nroots": "roots", "conv_tol": "tolerance", "max_cycle": "max_iterations"}


class UnknownKeyword(InputError, TypeError):
    """Python's own error for an unknown keyword is a TypeError."""


def nearest(name: str, known: Collection[str], least_likeness: float = 0.0) -> str | None:
    return next(iter(get_close_matches(name.lower(), known, 1, least_likeness)), None)


def resolve_names(caller: str, given: Mapping[str, object], known: Collection[str]) -> dict[str, Any]:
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


def checks_keywords(function: F) -> F:
    """For a function that takes its named parameters, and any `**options: Unpack[...]`, which its signature lists."""
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    if parameters[-1].kind is Parameter.VAR_KEYWORD:
        (options,) = get_args(parameters.pop().annotation)
        parameters += [
            Parameter(name, Parameter.KEYWORD_ONLY, default=..., annotation=annotation)
            for name, annotation in options.__annotations__.items()
            if name not in ALIASES
        ]
    known = [parameter.name for parameter in parameters if parameter.name != "self"]

    @wraps(function)
    def checked(*arguments: object, **given: object) -> object:
        return function(*arguments, **resolve_names(function.__qualname__.removesuffix(".__init__"), given, known))

    checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return cast(F, checked)


def pick(kind: type[T], options: Mapping[str, object], **further: object) -> T:
    """The dataclass `kind`, from those of the `options` that are its fields."""
    names = {field.name for field in fields(cast(Any, kind))}
    return kind(**{name: value for name, value in options.items() if name in names} | further)
