"""A ready model remembers its name and parameters, for its results."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from nomagic.keywords import checks_keywords

Arguments = ParamSpec("Arguments")
Model = TypeVar("Model")
_MOST_LISTED = 400  # values of a parameter. The Hamiltonian itself is always saved whole.


def named(name: str, title: str) -> Callable[[Callable[Arguments, Model]], Callable[Arguments, Model]]:
    """`name` is that of `nomagic model`."""

    def decorate(build: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
        @wraps(build)
        def build_with_name(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Model:
            built: Any = checks_keywords(build)(*arguments, **keywords)
            bound = inspect.signature(build).bind(*arguments, **keywords)
            bound.apply_defaults()
            parameters = {key: _to_json(value) for key, value in bound.arguments.items()}
            shown = [
                str(value) if key == "lattice" else f"{key.replace('_', ' ')} {value:g}"
                for key, value in parameters.items()
                if key == "lattice" or (type(value) in (int, float) and value and key not in ("electrons", "particles"))
            ]
            built.model = {"name": name, "parameters": parameters, "title": ", ".join([title, *shown])}
            return built

        return build_with_name

    return decorate


def _to_json(value: object) -> object:
    """As JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple | range):
        if len(value) > _MOST_LISTED:
            return f"{len(value)} values"
        return [_to_json(item) for item in (value.items() if isinstance(value, Mapping) else value)]
    return value if isinstance(value, int | float | None) else str(value)
