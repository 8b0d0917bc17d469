"""One way to run independent tasks: in this process, in a local pool, or on a Dask cluster.

Tasks write their own results atomically, so running one twice after a worker dies is harmless.
"""

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cloudpickle
import torch

from bokehbench.base.devices import pick_device, take_gpu_in_turn
from bokehbench.base.memory import reuse_memory
from bokehbench.base.progress import progress
from bokehbench.base.workers import worker_context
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

    @property
    def parts(self) -> int:
        return int(self.part.partition("/")[2])

    def owns(self, index: int) -> bool:
        return index % self.parts == int(self.part.partition("/")[0])

    def resolved(self) -> "Execution":
        """With `auto` decided once, here; but a cluster's workers each decide for themselves.

        A GPU's number stays open unless the user gave one, so that each worker can take its own.
        """
        if self.scheduler:
            return self
        device = pick_device(self.device)
        return replace(self, device=str(device) if ":" in self.device else device.type)

    def is_shared(self, tasks: int) -> bool:
        """Whether this many tasks would run in other processes."""
        return bool(self.scheduler) or min(self.workers, tasks) > 1

    def run(self, task: Callable[[Item], Any], items: Sequence[Item], label: str) -> Iterator[Any]:
        """Yield each task's result as it finishes, showing progress and time left on stderr."""
        if not items:
            return
        results: Iterator[Any]
        if not self.is_shared(len(items)):
            results = (task(item) for item in items)
        elif self.scheduler:
            results = _on_dask(_Packed(task, self.device), items, self.scheduler)
        else:
            results = _in_pool(_Packed(task, self.device), items, min(self.workers, len(items)))
        with closing(results):  # type: ignore[type-var]
            yield from progress(results, len(items), label)


class _Packed:
    """A task that takes along whatever it uses of a script or a notebook, so that workers need not import those."""

    def __init__(self, task: Callable[[Any], Any], device: str) -> None:
        self.data = cloudpickle.dumps(task)
        self.takes_a_gpu = device in ("auto", "cuda")

    def __call__(self, item: Any) -> Any:
        try:
            task = pickle.loads(self.data)
        except Exception as error:  # unpickling runs a method's own code
            raise BokehError(f"a worker cannot load its task ({describe(error)}); use one worker.") from error
        if self.takes_a_gpu:
            take_gpu_in_turn()
        return task(item)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned process would run the caller's script again."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _start_worker(threads: int, environment: dict[str, str]) -> None:
    os.environ.clear()  # a forked worker has the environment of when its server started
    os.environ.update(environment)
    reuse_memory()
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
        pool = ProcessPoolExecutor(workers, worker_context(), _start_worker, (threads, dict(os.environ)))
        try:
            with _main_hidden():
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
