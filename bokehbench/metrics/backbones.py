"""The ImageNet weights under the perceptual metrics: a local copy, and telling torchvision's from any others."""

import safetensors.torch
import torch
from torch import Tensor, nn

from bokehbench.base.hashes import digest


def read_features(path: str) -> dict[str, Tensor]:
    """Read the tensors under `features` from a `.safetensors` or `.pth` file with torchvision's key names."""
    pickled = not path.lower().endswith(".safetensors")
    state = torch.load(path, "cpu", weights_only=True) if pickled else safetensors.torch.load_file(path)
    return {key.removeprefix("features."): value for key, value in state.items() if key.startswith("features.")}


def variant_of(backbone: nn.Module, usual_sum: float) -> str:
    """Name a backbone's weights.

    Those that the metric was calibrated on, known by the sum of their magnitudes, get an empty name.
    """
    total = sum(float(parameter.detach().cpu().double().abs().sum()) for parameter in backbone.parameters())
    return "" if abs(total / usual_sum - 1) <= 1e-6 else digest(f"{total:.8g}")[:8]
