"""Progress on standard error: live on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LOG_SILENCE = 15.0  # seconds after which a log gets a line even within a stage


@contextmanager
def _live_bar(counted: bool = True) -> Iterator[Callable[..., None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description:<10}"),
        *((BarColumn(20), MofNCompleteColumn()) if counted else ()),
        TextColumn("{task.fields[detail]}"),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=5, redirect_stdout=False
    ) as bar:
        task = bar.add_task("start", total=None, detail="")

        def update(**fields: Any) -> None:
            bar.update(task, **fields)
            bar.tasks[0].finished_time = None  # a full bar is not the end, so keep the clock running

        yield update


@contextmanager
def solver_progress(components: int | None, quiet: bool) -> Iterator[Callable[[Any], None] | None]:
    last_line = -1.0

    def log(progress: Any) -> None:
        nonlocal last_line
        wait = 0.5 if progress.stage.startswith("sector") else 0.0 if progress.milestone else _LOG_SILENCE
        if progress.seconds >= last_line + wait:
            last_line = progress.seconds
            line = f"{progress.stage:<10} {progress.components:4d} components  E = {progress.energy:.8f}"
            print(f"{line}  {progress.seconds:6.1f} s", file=sys.stderr, flush=True)

    if quiet or not sys.stderr.isatty():
        yield None if quiet else log
        return
    with _live_bar() as update:
        yield lambda now: update(
            description=now.stage,
            completed=now.components,
            total=components and max(components, now.components),  # a round overshoots
            detail=f"components  E = {now.energy:.8f}",
        )


@contextmanager
def scan_progress(quiet: bool) -> Iterator[Callable[[str, int, int], None] | None]:
    started = time.perf_counter()

    def log(stage: str, done: int, total: int) -> None:
        print(
            f"{stage:<10} {done:4d} of {total} points  {time.perf_counter() - started:6.1f} s",
            file=sys.stderr,
            flush=True,
        )

    if quiet or not sys.stderr.isatty():
        yield None if quiet else log
        return
    with _live_bar() as update:
        yield lambda stage, done, total: update(description=stage, completed=done, total=total, detail="points")


@contextmanager
def sampling_progress(quiet: bool) -> Iterator[Callable[[Any], None] | None]:
    due = 0.0

    def line(now: Any) -> str:
        return f"{now.steps:7d} steps  E = {now.energy:.6f}" + ("" if now.error is None else f" +/- {now.error:.2g}")

    def log(now: Any) -> None:
        nonlocal due
        if now.seconds >= due:
            due = now.seconds + min(now.seconds / 2, _LOG_SILENCE)
            print(f"{'afqmc':<10} {line(now)}  {now.seconds:6.1f} s", file=sys.stderr, flush=True)

    if quiet or not sys.stderr.isatty():
        yield None if quiet else log
        return
    with _live_bar(counted=False) as update:
        yield lambda now: update(description="afqmc", detail=line(now))
