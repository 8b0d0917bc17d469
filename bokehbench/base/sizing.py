"""How many workers a command starts when the user gives no `--workers`. docs/scaling.md states these rules."""

import math
from dataclasses import dataclass

import torch

from bokehbench.base.nvidia import visible_gpus
from bokehbench.base.resources import allowed_cores, free_memory

GB = 10**9
_LEAST_SECONDS = 3.0  # of work for each worker, or else starting it costs more than it gains
_MEMORY_SHARE = 0.8  # of what is free
_CUDA_BYTES = GB  # that CUDA's libraries take in each process, on the host and again on the GPU
# A GPU traces much faster than one core lays scenes out and encodes them. Timed work shares a GPU less.
_MOST_ON_A_GPU, _MOST_TIMED_ON_A_GPU = 8, 2


@dataclass(frozen=True)
class Cost:
    """What one task takes. The seconds may be rough, but the memory should err on the high side."""

    seconds: float  # of one core
    memory: float  # The peak of a worker, in bytes, with all that it loads.
    is_timed: bool = False  # Its times are stored, so its workers do not compete for cores.
    # A user's code may need any amount of memory, fail to pickle, or write to a fixed file that a copy would overwrite.
    runs_users_code: bool = False


def count_workers(tasks: int, cost: Cost, device: str) -> int:
    """Return how many processes should share these tasks on `device`, which is cpu, mps, cuda or a numbered GPU."""
    most = min(tasks, allowed_cores(), int(tasks * cost.seconds / _LEAST_SECONDS))
    if most < 2 or cost.runs_users_code or device.startswith("mps"):
        return 1
    memory = cost.memory
    if device.startswith("cuda"):
        most = min(most, _room_on_gpus(cost, 1 if ":" in device else torch.cuda.device_count()))
        memory += _CUDA_BYTES
    most = max(1, min(most, int(_MEMORY_SHARE * free_memory() / memory)))
    rounds = math.ceil(tasks / most)
    return math.ceil(tasks / rounds)  # Fewer workers that need no more rounds each get more threads.


def _room_on_gpus(cost: Cost, count: int) -> int:
    """Return how many workers the GPUs have room for.

    Workers take them in turn, so the fullest sets the number on each.
    """
    gpus = visible_gpus()
    if any(gpu.is_exclusive for gpu in gpus):
        return 1 if torch.cuda.is_initialized() else count
    free = min((gpu.free_bytes for gpu in gpus), default=None)
    fitting = 0 if free is None else int(_MEMORY_SHARE * free / (cost.memory + _CUDA_BYTES))
    if free and not fitting:  # Another job has filled one of them, so stay on the first, as a single process does.
        return 1
    return count * max(1, min(fitting, _MOST_TIMED_ON_A_GPU if cost.is_timed else _MOST_ON_A_GPU))
