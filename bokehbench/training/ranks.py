"""The processes of one training run under torchrun. Every function also works in a run of one."""

import os

import torch
from torch import Tensor, distributed, nn

from bokehbench.base.devices import CPU, pick_device
from bokehbench.errors import BokehError, log


def join(device_name: str) -> torch.device:
    """Start the process group, if there is to be one, and return this process's device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return pick_device(device_name)
    if device_name.startswith("cuda") or (device_name == "auto" and torch.cuda.is_available()):
        # Before anything opens a GPU: in exclusive mode, only one process may open the first.
        own = int(os.environ.get("LOCAL_RANK", 0))
        if own >= torch.cuda.device_count():
            raise BokehError(f"process {own} has no GPU of its own; lower --nproc-per-node, or give --device cpu.")
        device = pick_device(f"cuda:{own}")
        torch.cuda.set_device(device)
        distributed.init_process_group("nccl")
        return device
    if pick_device(device_name).type == "mps":
        if device_name != "auto":
            raise BokehError("MPS cannot train in several processes; drop torchrun, or give --device cpu.")
        log.warning("MPS cannot train in several processes, so the CPU is used")
    distributed.init_process_group("gloo")
    return CPU


def leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def summed(values: Tensor) -> Tensor:
    """Sum the values over the ranks, in place."""
    if count() > 1:
        distributed.all_reduce(values)
    return values


def gathered(numbers: list[int], device: torch.device) -> list[list[int]]:
    """Return the values of every rank."""
    if count() == 1:
        return [numbers]
    table = torch.zeros(count(), len(numbers), dtype=torch.int64)
    table[rank()] = torch.tensor(numbers)
    return summed(table.to(device)).tolist()


def share_buffers(model: nn.Module) -> None:
    """Give every rank the first one's BatchNorm statistics, which are the ones that are saved."""
    for buffer in model.buffers() if count() > 1 else ():
        distributed.broadcast(buffer, 0)
