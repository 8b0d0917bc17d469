"""Choosing a torch device, timing and seeding it, and sharing CPU work between threads."""

import getpass
import platform
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import count
from pathlib import Path
from typing import TypeVar

import torch
from filelock import FileLock, Timeout

from bokehbench.errors import BokehError, describe, log

Item = TypeVar("Item")
Result = TypeVar("Result")
CPU = torch.device("cpu")
_POOL = {"workers": 1}
_IS_MAPPING = ContextVar("is_mapping", default=False)


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """`auto` is a GPU if there is one that works. torch's wheels lack kernels for some cards that they detect."""
    if name != "auto":
        return _tried(name)
    try:
        return _tried("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")
    except BokehError as error:
        _warn_of_fallback(describe(error.__cause__ or error))
        return CPU


@cache
def _warn_of_fallback(reason: str) -> None:
    """Warn once in a process, although a worker picks its device for each task."""
    log.warning("the GPU is not usable (%s), so the CPU is used", reason)


def _tried(name: str | torch.device) -> torch.device:
    try:
        ones = torch.ones(1, 1, 3, 3, device=name)
        float(torch.nn.functional.conv2d(ones + ones, ones))
    except (RuntimeError, AssertionError, ImportError) as error:
        raise BokehError(f"device '{name}' is not usable ({describe(error)}); try --device cpu.") from error
    return ones.device


@cache
def take_gpu_in_turn() -> FileLock | None:
    """Have `cuda` mean another GPU in each worker on this machine. A worker holds its turn until it ends.

    A lock for each turn serves a local pool, its replacements and a cluster's workers alike.
    """
    gpus = torch.cuda.device_count()
    if gpus < 2:
        return None
    for turn in count():
        lock = FileLock(Path(tempfile.gettempdir(), f"bokehbench-{getpass.getuser()}-gpu-{turn}.lock"), blocking=False)
        with suppress(Timeout):
            lock.acquire()
            break
    torch.cuda.set_device(turn % gpus)
    return lock


def _is_running(device: torch.device) -> bool:
    """Return whether a device is a GPU whose driver is loaded."""
    return (
        torch.cuda.is_initialized() if device.type == "cuda" else device.type == "mps" and torch.backends.mps.is_built()
    )


def timed(work: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    """Return a call's result, and the seconds until the device had finished it."""

    def clock() -> float:
        with suppress(RuntimeError):  # a kernel's fault is raised again when its result is fetched
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            elif device.type == "mps":
                torch.mps.synchronize()
        return time.perf_counter()

    start = clock()
    return work(), round(clock() - start, 4)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators, and afterwards put back those of the CPU and of this device."""
    devices, kind = ([device], device.type) if _is_running(device) else ([], "cuda")
    with torch.random.fork_rng(devices, device_type=kind):
        if device.type == "cpu":
            torch.default_generator.manual_seed(seed)
        else:
            torch.manual_seed(seed)
        yield


def _processor(cpuinfo: str) -> str:
    """Virtual machines give unlike processors one name, so the family and model numbers follow it."""
    facts = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", cpuinfo, re.MULTILINE))
    numbers = f" {facts['cpu family']}/{facts['model']}" if {"cpu family", "model"} <= facts.keys() else ""
    return facts.get("model name", platform.machine()) + numbers


def note_workers(count: int) -> None:
    """Record that this process is one of so many in a pool, for `hardware` to say."""
    _POOL["workers"] = count


def hardware(device: torch.device) -> str:
    """Say what a timing was taken on, and how many workers shared that machine."""
    shared = f", one of {_POOL['workers']} workers" if _POOL["workers"] > 1 else ""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device) + shared
    info = Path("/proc/cpuinfo")
    processor = _processor(info.read_text() if info.exists() else "")
    threads = torch.get_num_threads()
    detail = f"{threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else device.type
    return f"{processor} ({torch.backends.cpu.get_cpu_capability()}), {detail}{shared}"


def is_same_hardware(stored: str, device: torch.device) -> bool:
    """Return whether `hardware` gave this text for a device like this one, with any number of threads and workers."""
    sharing = re.compile(r", (\d+ threads?|one of \d+ workers)")
    return sharing.sub("", stored) == sharing.sub("", hardware(device))


def thread_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Run GIL-free work on as many threads as torch may use, so one setting governs both.

    Inside another `thread_map`, whose threads already fill the cores, the work stays on the calling thread.
    """
    items = list(items)
    if len(items) < 2 or _IS_MAPPING.get() or torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads(), initializer=_IS_MAPPING.set, initargs=(True,)) as pool:
        return list(pool.map(work, items))
