"""FLIP for low dynamic range (Andersson et al. 2020), from NVIDIA's package, at its default 67 pixels a degree."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import import_extra


def _package() -> Any:
    return import_extra("flip_evaluator", "flip", "--metric flip")


def variant(device: torch.device) -> str:
    _package()
    return ""


def _samples(image: Tensor) -> np.ndarray:
    """Return a picture as the package takes it.

    A bad argument would end the process, but the scorer has checked this one.
    """
    return np.ascontiguousarray(image.permute(1, 2, 0).cpu().numpy(), np.float32)


def against(truth: Tensor) -> Callable[[Tensor], Tensor]:
    def errors(prediction: Tensor) -> Tensor:
        found = _package().evaluate(_samples(truth), _samples(prediction), "LDR", applyMagma=False)[0]
        return torch.from_numpy(np.array(found).reshape(truth.shape[1:]))

    return errors
