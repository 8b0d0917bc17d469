"""A method that takes no depth: it blurs more the farther a pixel is from the focus point, and adds film grain."""

import torch
from torch.nn.functional import avg_pool2d

from bokehbench import Card, Lens


def render(image: torch.Tensor, disparity: None, lens: Lens) -> torch.Tensor:
    _, height, width = image.shape
    x, y = lens.focus_point
    rows, columns = torch.arange(height).to(image)[:, None], torch.arange(width).to(image)
    share = (4 * torch.hypot(columns - x, rows - y) / max(height, width)).clamp(max=1)
    half = round(0.25 * lens.blur)
    blurred = image**lens.gamma
    for size, padding in (((1, 2 * half + 1), (0, half)), ((2 * half + 1, 1), (half, 0))):
        blurred = avg_pool2d(blurred, size, 1, padding, count_include_pad=False)
    return torch.lerp(image, blurred ** (1 / lens.gamma), share) + 0.002 * torch.randn_like(image)


render.card = Card(name="no-depth", needs_disparity=False)
