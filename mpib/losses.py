"""Differentiable rendering of planes, and the losses of Peng et al. 2022, section 3.4."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.optics.blur import blur, stack

_DARKEST = 1e-4  # below this, encoding has too steep a slope to learn from


def render(colours: Tensor, alphas: Tensor, kernels: Sequence[np.ndarray], gamma: float) -> Tensor:
    """Render colours [P, 3, H, W] and alphas [P, 1, H, W], back to front, by the MPIB paper's Eq. 4."""
    planes = torch.cat([(gamma * colours.clamp(min=_DARKEST).log()).exp() * alphas, alphas], 1)
    blurred = (blur(plane[None], [kernel])[0] for plane, kernel in zip(planes, kernels))
    return stack(blurred, normalise=True).clamp(_DARKEST**2, 1).add(_DARKEST / 10) ** (1 / gamma)


def reconstruct_disparity(alphas: Tensor, centres: Sequence[float]) -> Tensor:
    """Reconstruct the disparity by the MPIB paper's Eq. 10."""
    total = torch.zeros_like(alphas[0, 0])
    for alpha, centre in zip(alphas[:, 0], centres):
        total = total + alpha * (centre - total)
    return total


def roughness(maps: Tensor) -> Tensor:
    return maps.diff(dim=-1).abs().mean() + maps.diff(dim=-2).abs().mean()


def l1_with_gradients(error: Tensor) -> Tensor:
    return error.abs().mean() + roughness(error)


def shared_loss(bokeh_error: Tensor, disparity_error: Tensor, alphas: Tensor, planes: int, slack: float) -> Tensor:
    """Return L_bokeh + 0.4 L_disp + 0.1 L_alpha.

    Planes that are not given are empty, and `slack` in disparity is free.
    """
    disparity = l1_with_gradients(functional.softshrink(disparity_error, slack))
    return l1_with_gradients(bokeh_error) + 0.4 * disparity + 0.1 * roughness(alphas) * len(alphas) / planes
