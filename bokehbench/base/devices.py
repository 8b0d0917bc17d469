"""Choosing a torch device, and sharing CPU work between threads."""

import platform
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import torch

from bokehbench.errors import BokehError, describe

Item = TypeVar("Item")
Result = TypeVar("Result")


def pick_device(name: str | torch.device = "auto") -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.empty(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise BokehError(f"device '{name}' is not usable ({describe(error)}); try --device cpu.") from error


def _processor(cpuinfo: str) -> str:
    """Virtual machines give unlike processors one name, so the family and model numbers follow it."""
    facts = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", cpuinfo, re.MULTILINE))
    numbers = f" {facts['cpu family']}/{facts['model']}" if {"cpu family", "model"} <= facts.keys() else ""
    return facts.get("model name", platform.machine()) + numbers


def hardware(device: torch.device) -> str:
    """What a timing was taken on."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    processor = _processor(info.read_text() if info.exists() else "")
    threads = torch.get_num_threads()
    detail = f"{threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else device.type
    return f"{processor} ({torch.backends.cpu.get_cpu_capability()}), {detail}"


def thread_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Run GIL-free work on as many threads as torch may use, so one setting governs both."""
    if torch.get_num_threads() == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(work, items))
