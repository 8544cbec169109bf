"""The memory limit of a run, and the part of it that kernels may use to save time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from nomagic.errors import InputError

_MOST_SPARE = 1.2e9
_spare: ContextVar[float] = ContextVar("spare", default=_MOST_SPARE)


def machine_bytes() -> float:
    """Physical memory, or the container's limit if that is less."""
    limits = [float("inf")]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def spare_bytes() -> float:
    return _spare.get()


@contextmanager
def sparing(amount: float) -> Iterator[None]:
    token = _spare.set(min(amount, _MOST_SPARE))
    try:
        yield
    finally:
        _spare.reset(token)


def require_memory(needs: dict[str, float], max_memory: float | None) -> float:
    """Refuse a job that does not fit in `max_memory` (MB), else return the bytes left over.

    `needs` maps the advice on how to shrink each part of the job to that part's bytes.
    """
    needed = sum(needs.values()) + 4e8  # Python, its libraries and the compiler
    limit = machine_bytes() if max_memory is None else min(max_memory * 1e6, machine_bytes())
    if needed > limit:
        advice = [max(needs, key=needs.__getitem__)] if max(needs.values(), default=0) > 5e7 else []
        if needed < machine_bytes():
            advice.append("raise the limit (--max-memory, or max_memory in Python)")
        raise InputError(
            f"this job needs about {_size(needed)} of memory and may use {_size(limit)}: {', or '.join(advice)}"
        )
    return limit - needed


def _size(amount: float) -> str:
    for unit, factor in (("MB", 1e6), ("GB", 1e9), ("TB", 1e12)):
        if amount < 999.5 * factor:
            return f"{amount / factor:.3g} {unit}"
    return f"{amount / 1e12:.2g} TB"
