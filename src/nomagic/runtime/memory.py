"""The memory limit of a run, and the part of it that kernels may use to save time."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from nomagic.errors import InputError

#: For Python, its libraries and the compiler.
BASE_BYTES = 4e8
_MOST_SPARE = 4e9
_spare: ContextVar[float] = ContextVar("spare", default=_MOST_SPARE)


def machine_bytes() -> float:
    """The least of physical memory, the limits of this process's control groups, and what `ulimit` leaves."""
    limits = [float("inf"), *_cgroup_limits(), *_address_limits()]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """A group's limit binds all those below it. In a container the mount may begin anywhere along the path."""
    groups = ["0::/", "1:memory:/"]
    with suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for line in groups:
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup" / controllers
            for folder in (group := Path(path.lstrip("/")), *group.parents):
                with suppress(ValueError, OSError):
                    yield int((mount / folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text())


def _address_limits() -> Iterator[float]:
    """These limits count address space, of which libraries and threads reserve much that they never touch."""
    with suppress(ImportError):
        import resource

        for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (allowed := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                yield max(allowed - _untouched(field), 0)


@cache
def _untouched(field: str) -> float:
    """At the first look, so that the limit does not move within a run."""
    with suppress(OSError, KeyError):
        kilobytes = dict(re.findall(r"(\w+):\s*([0-9]+) kB", Path("/proc/self/status").read_text()))
        return max(1024.0 * (int(kilobytes[field]) - int(kilobytes["VmRSS"])), 0.0)
    return 0.0


def spare_bytes() -> float:
    """What kernels may keep beyond their needs, as the enclosing `using_spare_memory` has set it."""
    return _spare.get()


@contextmanager
def using_spare_memory(amount: float) -> Iterator[None]:
    token = _spare.set(min(amount, _MOST_SPARE))
    try:
        yield
    finally:
        _spare.reset(token)


def require_memory(needs: dict[str, float], max_memory: float | None) -> float:
    """Refuse a job that does not fit in `max_memory` (MB), else return the bytes left over.

    `needs` maps the advice on how to shrink each part of the job to that part's bytes.
    """
    needed = sum(needs.values()) + BASE_BYTES
    limit = machine_bytes() if max_memory is None else min(max_memory * 1e6, machine_bytes())
    if needed > limit:
        advice = [max(needs, key=needs.__getitem__)] if max(needs.values(), default=0) > 5e7 else []
        if needed < machine_bytes():
            advice.append("raise the limit (--max-memory, or max_memory in Python)")
        step = 10.0 ** (math.floor(math.log10(needed)) - 2)  # rounded up, so that the figure is enough
        advice = advice or ["run it where it may have more"]
        rounded = math.ceil(needed / step) * step
        raise InputError(
            f"this job needs about {_size(rounded)} of memory and may use {_size(limit)}: {', or '.join(advice)}"
        )
    return limit - needed


def _size(amount: float) -> str:
    for unit, factor in (("MB", 1e6), ("GB", 1e9), ("TB", 1e12)):
        if amount < 999.5 * factor:
            return f"{amount / factor:.3g} {unit}"
    return f"{amount / 1e12:.2g} TB"
