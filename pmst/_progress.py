"""Progress bars."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn


@contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """Yield ``advance(steps, total=..., description=...)``."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    # A thread that redraws the bar could hold a lock at the moment when workers are forked.
    bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
    task, drawn = bar.add_task(label, total=total), 0.0

    def advance(steps: int, **changes: Any) -> None:
        nonlocal drawn
        bar.update(task, advance=steps, **changes)
        if show and (changes or time.monotonic() - drawn > 0.1):
            drawn = time.monotonic()
            bar.refresh()

    with bar if show else nullcontext():
        yield advance
