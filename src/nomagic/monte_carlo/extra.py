"""The one message for an installation without ipie."""

from importlib.util import find_spec

from nomagic.errors import InputError


def require_ipie() -> None:
    if find_spec("ipie") is None:
        raise InputError("AFQMC needs ipie: install it with `pip install 'nomagic[afqmc]'`")
