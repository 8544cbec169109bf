"""The memory of a whole run, known before its Hamiltonian is built, so that a refusal comes at once and only once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from nomagic.runtime.memory import require_memory
from nomagic.solver.effort import overshoot
from nomagic.solver.settings import Settings

#: From the components with their images, and the settings, to bytes as `require_memory` takes them.
Needs = Callable[[int, Settings], dict[str, float]]

_planned: ContextVar[Settings | None] = ContextVar("planned", default=None)


@contextmanager
def planning(settings: Settings) -> Iterator[None]:
    """Whatever builds a Hamiltonian within the block counts the memory of a run with these settings."""
    token = _planned.set(settings)
    try:
        yield
    finally:
        _planned.reset(token)


def memory_for_run(needs: Needs, most_images: int, settings: Settings, count: int | None = None) -> dict[str, float]:
    """Bytes for `count` components, or the run's first size. A projector has at most `most_images` operations."""
    count, images = count or settings.first_size, most_images if settings.may_project else 1
    matrices = 8 * overshoot(count) ** 2 * (40 + 8 * images)  # of the subspace and the growth series
    return {f"use fewer components (-n) than {count:,}": matrices} | needs(count * images, settings)


def require_run_memory(needs: Needs, most_images: int) -> None:
    """Refuse a Hamiltonian that the planned run has no memory for."""
    settings = _planned.get() or Settings(1)
    require_memory(memory_for_run(needs, most_images, settings), settings.max_memory)
