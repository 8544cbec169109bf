"""Loading ipie, which is an extra."""

from importlib.util import find_spec

from nomagic.errors import InputError
from nomagic.runtime import mpi


def require_ipie() -> None:
    if find_spec("ipie") is None:
        raise InputError("AFQMC needs ipie: install it with `pip install 'nomagic[afqmc]'`")


def load_ipie() -> None:
    """Importing it splits the MPI world, which all ranks must do together."""
    require_ipie()
    if mpi.rank_count() > 1:
        mpi.on_all(_import)
    else:
        _import(0, 1)


def _import(rank: int, ranks: int) -> None:
    import nomagic.monte_carlo.adapter  # noqa: F401, I001 (first, since it decides whether ipie gets MPI)
    import ipie.estimators.energy  # noqa: F401
