"""JSON values, as results and their files hold them."""

from typing import Any

JsonObject = dict[str, Any]
