"""The one boundary around loading and calling a method, for `score`, `evaluate`, `render` and `study`.

A research method is a folder of scripts that expects to own the process, so code that is given by name gets a process
of its own. An object that the caller hands over belongs to the caller's process: it runs there, and what it changes of
the process is put back after each call.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from bokehbench import registry
from bokehbench.isolation.host import HostedRunner
from bokehbench.isolation.runner import LocalRunner, Runner
from bokehbench.isolation.surroundings import Surroundings

__all__ = ["Runner", "Surroundings", "open_method"]


def open_method(source: Any, weights: Sequence[Path], device: torch.device, surroundings: Surroundings) -> Runner:
    """`source` is a name as `--method` takes it, or the method itself. The caller closes the runner."""
    if not isinstance(source, str):
        return LocalRunner(source, weights, device, surroundings.kept_apart())
    if target := registry.code_target(source):
        return HostedRunner(source, target, device, surroundings)
    return LocalRunner(source, weights, device)
