"""The weights format: safetensors with a versioned header. Checkpoints add the optimiser's state."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from bokehbench.base import files
from bokehbench.base.records import Record, check_version
from bokehbench.errors import BokehError, describe
from bokehbench.networks.layers import ConvUnit, channels_last

FORMAT_VERSION = 2
Network = TypeVar("Network", bound=nn.Module)


class Header(Record):
    network: str
    preset: str
    steps: int
    training: dict[str, Any]  # command, data, hardware, seconds, validation score, loss log


def save_weights(path: Path, header: Header, model: nn.Module, extra: dict[str, Tensor] | None = None) -> None:
    tensors = {f"model.{name}": value for name, value in model.state_dict().items()} | (extra or {})
    tensors = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "header": header.model_dump_json()}
    files.write(path, safetensors.torch.save(tensors, metadata))


def read_header(path: Path) -> Header:
    if not path.is_file():
        raise BokehError(f"{path}: no such weights file; `bokehbench train` makes one.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
    except SafetensorError as error:
        raise BokehError(f"{path}: not a safetensors file ({error}); give one from `bokehbench train`.") from error
    version = metadata.get("format_version", "")
    check_version(path, int(version) if version.isdigit() else None, FORMAT_VERSION)
    header = Header.model_validate_json(metadata["header"])
    if version == "1" and header.network in ("mpi-net", "aup-net") and header.preset == "paper":
        return header.model_copy(update={"preset": "wide"})  # since version 2, `paper` is the authors' own design
    return header


def count_parameters(path: Path) -> int:
    with safe_open(path, "pt") as file:
        names = filter(re.compile(r"model\..*(weight|bias|scale|shift)$").match, file.keys())
        return sum(math.prod(file.get_slice(name).get_shape()) for name in names)


def load_state(model: nn.Module, path: Path) -> dict[str, Tensor]:
    """Fill every tensor of the model from the file, and return the file's other tensors."""
    tensors = safetensors.torch.load_file(path)
    state = {name[6:]: tensors.pop(name) for name in list(tensors) if name.startswith("model.")}
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise BokehError(f"{path}: does not fit its network ({describe(error)}).") from error
    return tensors


def load_network(path: Path, network: str, build: Callable[[str], Network]) -> Network:
    """Load a trained network, ready to run. `build` makes it from the name of a preset."""
    header = read_header(path)
    if header.network != network:
        raise BokehError(f"{path}: holds {header.network} weights, not {network}.")
    if header.steps < 1:
        raise BokehError(f"{path}: has had no training step; train it first.")
    with torch.random.fork_rng(devices=[]):
        model = build(header.preset)
    load_state(model, path)
    return ready_to_run(model)


def ready_to_run(model: Network) -> Network:
    for unit in model.eval().modules():
        if isinstance(unit, ConvUnit):  # BatchNorm is a fixed scale and shift by now
            unit[0], unit[1] = nn.utils.fuse_conv_bn_eval(unit[0], unit[1]), nn.Identity()  # type: ignore[arg-type,type-var]
    return channels_last(model).requires_grad_(False)
