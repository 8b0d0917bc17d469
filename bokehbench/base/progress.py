"""Showing progress and time left, on stderr."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from bokehbench.errors import log

Item = TypeVar("Item")
_DETAILED = ContextVar("detailed", default=False)


def progress(items: Iterable[Item], total: int, label: str, every_seconds: float = 10) -> Iterator[Item]:
    """A bar on a terminal; in a log file, a line now and then."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), speed_estimate_period=3600) as bar:
            yield from bar.track(items, total=total, description=label)
        return
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        if time.monotonic() - shown > every_seconds or done == total:
            shown = time.monotonic()
            left = timedelta(seconds=round((shown - start) / done * (total - done)))
            log.info("%s: %d/%d, %s left", label, done, total, left)
        yield item


@contextmanager
def in_detail() -> Iterator[None]:
    """For a job that is one long step."""
    token = _DETAILED.set(True)
    try:
        yield
    finally:
        _DETAILED.reset(token)


def inner_progress(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """The parts of a step, which show only `in_detail`."""
    return progress(items, total, label, every_seconds=3) if _DETAILED.get() else items
