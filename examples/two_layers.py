"""A bokeh method in ten lines: blur the far and the near half of the scene apart, then stack them."""

import torch
from torch.nn.functional import avg_pool2d

from bokehbench import Lens


def render(image: torch.Tensor, disparity: torch.Tensor, lens: Lens) -> torch.Tensor:
    result = torch.zeros(4, *disparity.shape, device=image.device)
    near = disparity > disparity.mean()
    for mask in filter(torch.any, (~near, near)):
        half = round(0.87 * float(lens.radius_px(disparity[mask]).median()))  # a box that spreads like the disc
        layer = torch.cat([image**lens.gamma * mask, mask[None]])
        for size, padding in (((1, 2 * half + 1), (0, half)), ((2 * half + 1, 1), (half, 0))):
            layer = avg_pool2d(layer, size, 1, padding, count_include_pad=False)
        result = layer + (1 - layer[3:]) * result
    return (result[:3] / result[3:]) ** (1 / lens.gamma)
