"""Showing progress and time left, on stderr."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import DownloadColumn, MofNCompleteColumn, Progress

from bokehbench.errors import log

Item = TypeVar("Item")
_DETAILED = ContextVar("detailed", default=False)


@contextmanager
def meter(
    label: str, total: int | None, done: int = 0, in_bytes: bool = False, every_seconds: float = 10
) -> Iterator[Callable[[int], None]]:
    """Give a function that takes how much is done. It shows a bar on a terminal, and in a log a line now and then."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), DownloadColumn() if in_bytes else MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), speed_estimate_period=3600) as bar:
            task = bar.add_task(escape(label), total=total, completed=done)
            yield lambda now: bar.update(task, completed=now)
        return
    start = shown = time.monotonic()
    scale, unit = (2**20, " MB") if in_bytes else (1, "")

    def report(now: int) -> None:
        nonlocal shown
        if time.monotonic() - shown > every_seconds or now == total:
            shown = time.monotonic()
            if total is None:
                log.info("%s: %d%s", label, now // scale, unit)
            else:
                left = timedelta(seconds=round((shown - start) / (now - done) * (total - now)))
                log.info("%s: %d/%d%s, %s left", label, now // scale, total // scale, unit, left)

    yield report


def progress(items: Iterable[Item], total: int, label: str, every_seconds: float = 10) -> Iterator[Item]:
    """Yield the items, and show how many have come."""
    with meter(label, total, every_seconds=every_seconds) as report:
        for done, item in enumerate(items, 1):
            report(done)
            yield item


@contextmanager
def in_detail() -> Iterator[None]:
    """Show the progress of inner steps too, for a job that is one long step."""
    token = _DETAILED.set(True)
    try:
        yield
    finally:
        _DETAILED.reset(token)


def inner_progress(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """Count the parts of a step. They are shown only inside `in_detail`."""
    return progress(items, total, label, every_seconds=3) if _DETAILED.get() else items
