"""The types of the annotations: arrays, whose shapes the docstrings give, and JSON as results and files hold it."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
JsonObject = dict[str, Any]
