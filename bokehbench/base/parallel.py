"""One way to run independent tasks: in this process, in a local pool, or on a Dask cluster.

Tasks write their own results atomically, so running one twice after a worker dies is harmless.
"""

import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from bokehbench.errors import BokehError, describe, import_extra, log

Item = TypeVar("Item")
_POOL_RESTARTS = 3


@dataclass(frozen=True)
class Execution:
    """Where work runs. `part` is "I/N", with I from 0 to N - 1."""

    device: str = "auto"
    workers: int = 1
    scheduler: str | None = None
    part: str = "0/1"

    def __post_init__(self) -> None:
        match = re.fullmatch(r"(\d+)/(\d+)", self.part)
        if not match or int(match[1]) >= int(match[2]):
            raise BokehError(f"--part {self.part}: give I/N with I from 0 to N-1, such as 0/4.")
        if self.workers < 1:
            raise BokehError(f"--workers {self.workers}: give 1 or more.")

    def owns(self, index: int) -> bool:
        part, parts = map(int, self.part.split("/"))
        return index % parts == part

    def run(self, task: Callable[[Item], Any], items: Sequence[Item], label: str) -> Iterator[Any]:
        """Yield each task's result as it finishes, showing progress and time left on stderr."""
        if not items:
            return
        if self.scheduler:
            results = _on_dask(task, items, self.scheduler)
        elif min(self.workers, len(items)) > 1:
            results = _in_pool(task, items, min(self.workers, len(items)))
        else:
            results = (task(item) for item in items)
        with closing(results):  # type: ignore[type-var]
            yield from progress(results, len(items), label)


def progress(items: Iterator[Item], total: int, label: str) -> Iterator[Item]:
    """A bar on a terminal; in a log file, a line now and then."""
    if sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), speed_estimate_period=3600) as bar:
            yield from bar.track(items, total=total, description=label)
        return
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        if time.monotonic() - shown > 10 or done == total:
            shown = time.monotonic()
            left = timedelta(seconds=round((shown - start) / done * (total - done)))
            log.info("%s: %d/%d, %s left", label, done, total, left)
        yield item


def _start_worker(threads: int) -> None:
    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, once

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _in_pool(task: Callable[[Item], Any], items: Sequence[Item], workers: int) -> Iterator[Any]:
    left = dict(enumerate(items))
    threads = max(1, torch.get_num_threads() // workers)
    for _ in range(_POOL_RESTARTS):
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, (threads,))
        try:
            futures = {pool.submit(task, item): index for index, item in left.items()}
            for future in as_completed(futures):
                result = future.result()
                del left[futures.pop(future)]
                yield result
            return
        except BrokenProcessPool:
            log.warning("a worker died; starting new ones for the %d tasks that are left", len(left))
        finally:
            for child in set(multiprocessing.active_children()) - others if left else ():
                child.kill()
            pool.shutdown(cancel_futures=True)
    raise BokehError("workers keep dying, perhaps for lack of memory; rerun with fewer --workers.")


def _dask_task(task: Callable[[Item], Any], item: Item) -> Any:
    if "OMP_NUM_THREADS" not in os.environ:  # Dask counts each task as one thread
        torch.set_num_threads(1)
    return task(item)


def _on_dask(task: Callable[[Item], Any], items: Sequence[Item], address: str) -> Iterator[Any]:
    dask = import_extra("distributed", "dask", "--scheduler")
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BokehError(f"no Dask scheduler answers at {address} ({describe(error)}).") from error
    with client:
        futures = [client.submit(_dask_task, task, item, pure=False) for item in items]
        try:
            for future in dask.as_completed(futures, loop=client.loop):
                yield future.result()
        except dask.KilledWorker as error:
            raise BokehError("Dask workers keep dying on one task; give them more memory and rerun.") from error
