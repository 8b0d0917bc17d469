"""The classical fill: push-pull interpolation (Gortler et al. 1996)."""

import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.networks.layers import enlarge


def push_pull(values: Tensor, known: Tensor) -> Tensor:
    """Keep `values` [B, C, H, W] where `known` [B, 1, H, W] is 1, and fill the rest from nearby, coarse to fine."""
    pyramid = [torch.cat([values * known, known], 1)]
    while max(pyramid[-1].shape[-2:]) > 1:
        padded = functional.pad(
            pyramid[-1], (1, 1 + pyramid[-1].shape[-1] % 2, 1, 1 + pyramid[-1].shape[-2] % 2), "replicate"
        )
        pyramid.append(functional.avg_pool2d(padded, 4, 2))
    filled = pyramid[-1][:, :-1] / pyramid[-1][:, -1:].clamp(min=1e-9)
    for level in pyramid[-2::-1]:
        weight = level[:, -1:]
        trust = (4 * weight).clamp(max=1) if level is not pyramid[0] else weight
        filled = torch.lerp(enlarge(filled, level), level[:, :-1] / weight.clamp(min=1e-9), trust)
    return filled
