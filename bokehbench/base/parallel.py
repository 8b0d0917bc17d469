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
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from operator import call
from typing import Any, TypeVar

import cloudpickle
import torch

from bokehbench.base.devices import note_workers, pick_device, take_gpu_in_turn
from bokehbench.base.memory import collect_seldom, reuse_memory
from bokehbench.base.nvidia import visible_gpus
from bokehbench.base.progress import progress
from bokehbench.base.resources import allowed_cores
from bokehbench.base.sizing import Cost, count_workers
from bokehbench.base.workers import worker_context
from bokehbench.errors import BokehError, describe, import_extra, log

Item = TypeVar("Item")
Result = TypeVar("Result")
_POOL_RESTARTS = 3


@dataclass(frozen=True)
class Execution:
    """Where work runs.

    `workers` is None if the user left the number open. Then `sized` chooses it, and until then work stays in this
    process. `part` is "I/N", with I from 0 to N - 1.
    """

    device: str = "auto"
    workers: int | None = 1
    scheduler: str | None = None
    part: str = "0/1"
    cost: Cost | None = None  # of each task, once `sized` has been told
    is_automatic: bool = False  # `sized` chose the number of workers.

    def __post_init__(self) -> None:
        match = re.fullmatch(r"(\d+)/(\d+)", self.part)
        if not match or int(match[1]) >= int(match[2]):
            raise BokehError(f"--part {self.part}: give I/N with I from 0 to N-1, such as 0/4.")
        if self.workers is not None and self.workers < 1:
            raise BokehError(f"--workers {self.workers}: give 1 or more.")

    @property
    def parts(self) -> int:
        return int(self.part.partition("/")[2])

    def owns(self, index: int) -> bool:
        return index % self.parts == int(self.part.partition("/")[0])

    @property
    def _may_share_cuda(self) -> bool:
        """Return whether local workers may use a CUDA device. Asking this opens no context."""
        if self.scheduler or (self.workers or allowed_cores()) == 1:
            return False
        match = re.fullmatch(r"auto|cuda(?::(\d+))?", self.device)
        return bool(match and torch.cuda.is_available() and int(match[1] or -1) < torch.cuda.device_count())

    @cached_property
    def is_remote(self) -> bool:
        """Return whether only workers may open the device: it is on a cluster, or it admits one process at a time."""
        if self.scheduler:
            return True
        return bool(self.workers) and self._may_share_cuda and any(gpu.is_exclusive for gpu in visible_gpus())

    def resolved(self) -> "Execution":
        """Try the device and decide what `auto` means, unless a GPU or a cluster leaves that to the workers.

        Trying a GPU opens a CUDA context, which takes memory from the workers, or in exclusive mode blocks them.
        """
        if self.scheduler or self._may_share_cuda:
            return self
        device = pick_device(self.device)
        return replace(self, device=str(device) if ":" in self.device else device.type)

    def sized(self, tasks: int, cost: Cost) -> "Execution":
        """Return this execution, `resolved`, with a number of workers for so many tasks unless the user gave one."""
        sized = replace(self.resolved(), cost=cost)
        if self.workers or self.scheduler:
            return sized
        device = "cuda" if sized.device == "auto" else sized.device
        workers = count_workers(tasks, cost, device)
        if workers > 1:
            log.info("%d workers share the work; --workers sets another number", workers)
        elif cost.runs_users_code and count_workers(tasks, replace(cost, runs_users_code=False), device) > 1:
            log.info("your code runs in one process; if several copies of it can run at once, give --workers N")
        return replace(sized, workers=workers, is_automatic=True).resolved()

    def is_shared(self, tasks: int) -> bool:
        """Return whether this many tasks would run in other processes."""
        return self.is_remote or min(self.workers or 1, tasks) > 1

    def check(self, trial: Callable[[], Result]) -> Result:
        """Return the result of something that opens the device. It gets a worker if this process should not do that."""
        if self.scheduler:
            (result,) = self.run(call, [trial], "trials")
        elif self._may_share_cuda:
            (result,) = _in_pool(_Packed(call, self.device), [trial], replace(self, workers=1))
        else:
            result = trial()
        return result

    def run(self, task: Callable[[Item], Any], items: Sequence[Item], label: str) -> Generator[Any, None, None]:
        """Yield each task's result as it finishes, showing progress and time left on stderr."""
        if not items:
            return
        results: Iterator[Any]
        if not self.is_shared(len(items)):
            results = (task(item) for item in items)
        elif self.scheduler:
            results = _on_dask(_Packed(task, self.device), items, self.scheduler)
        else:
            results = _in_pool(_Packed(task, self.device), items, self)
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


def _start_worker(workers: int, threads: int, environment: dict[str, str]) -> None:
    os.environ.clear()  # a forked worker has the environment of when its server started
    os.environ.update(environment)
    reuse_memory()
    collect_seldom()
    torch.set_num_threads(threads)
    note_workers(workers)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, once

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _threads_for(workers: int, cost: Cost | None) -> int:
    """Untimed workers get twice their share, so that they fill the cores of those that wait or have finished."""
    threads = torch.get_num_threads()
    share = max(1, threads // workers)
    return min(threads, 2 * share) if cost and not cost.is_timed else share


def _in_pool(task: Callable[[Item], Any], items: Sequence[Item], execution: Execution) -> Iterator[Any]:
    left = dict(enumerate(items))
    workers = min(execution.workers or 1, len(items))
    deaths = 0
    while deaths < _POOL_RESTARTS:
        others = set(multiprocessing.active_children())
        settings = workers, _threads_for(workers, execution.cost), dict(os.environ)
        pool = ProcessPoolExecutor(workers, worker_context(), _start_worker, settings)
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
            if execution.is_automatic and workers > 1:  # Our estimate of their memory may have been too low.
                workers //= 2
            else:
                deaths += 1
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
