"""A small U-Net that corrects the warped picture near edges."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.baselines.parallax.picture import Warped
from bokehbench.lens import Lens
from bokehbench.networks.layers import channels_last, enlarge

INPUTS = 10
MULTIPLE = 16  # of the sides that it takes
REACH_PX = 96  # of an output pixel into the input, rounded up to that multiple
_NEAR_EDGE_PX = 8


def _pair(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    first, second = nn.Conv2d(inputs, outputs, 3, stride, 1), nn.Conv2d(outputs, outputs, 3, 1, 1)
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


class Corrector(nn.Module):
    """[B, INPUTS, H, W] to the picture. It starts as no change, and changes nothing far from what was guessed."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            _pair(widths[n - 1] if n else 4 * INPUTS, width, 2 if n else 1) for n, width in enumerate(widths)
        )
        self.narrow = nn.ModuleList(nn.Conv2d(deep, width, 1) for width, deep in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(width, width, 3, 1, 1) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 4 * 4, 3, 1, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        x, skips = channels_last(functional.pixel_unshuffle(inputs, 2)), []
        for down in self.down:
            skips.append(x := down(x))
        for skip, narrow, up in reversed(list(zip(skips, self.narrow, self.up))):
            x = up(skip + enlarge(narrow(x), skip)).relu()
        offset, to_photo = functional.pixel_shuffle(self.head(x).float(), 2).split([3, 1], 1)
        edges = (functional.max_pool2d(inputs[:, 6:7], _NEAR_EDGE_PX) > 0).float()
        near_edges = enlarge(functional.max_pool2d(edges, 3, 1, 1), inputs)
        return inputs[:, :3] + 0.5 + near_edges * (0.1 * offset + to_photo * inputs[:, 3:6])


def build(preset: str) -> Corrector:
    return Corrector((64, 96, 128, 192) if preset == "paper" else (32, 48, 64, 64))


def network_input(warped: Warped, image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
    """[INPUTS, H, W] on the CPU: the warp, the photo's difference from it, the guessed share, and three blur radii."""
    radii = torch.stack([lens.blur * (disparity - lens.focus), warped.defocus_px, warped.sharpest_px])
    guessed = warped.guessed[None].sqrt()
    return torch.cat([warped.picture - 0.5, image - warped.picture, guessed, (radii / 2).asinh() / 3])
