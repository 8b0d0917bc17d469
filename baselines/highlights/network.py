"""A small U-Net that says how much light each clipped pixel lost. Its clues are a lamp's glow and a sky's edges."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.networks.layers import UNet

GAMMA = 2.2  # of the photos that it learned from
MULTIPLE = 16  # of the sides that it takes
REACH_PX = 112  # of an output pixel into the input, rounded up to that multiple
NEAR_CLIPPING, _CLIPPED = 0.88, 0.96  # encoded; a camera's shoulder and JPEG leave clipped pixels a little under 1
_MOST_LOG_EXCESS = 7.0
_GREY, _COLOURED = 0.015, 0.06  # of the gap between a pixel's largest and smallest channel


def clipping(image: Tensor) -> Tensor:
    """Return 0 for each channel of a pixel that is well below white, and 1 for one that may have clipped."""
    return ((image - NEAR_CLIPPING) / (_CLIPPED - NEAR_CLIPPING)).clamp(0, 1)


def _colour_nearby(image: Tensor) -> Tensor:
    """Return 0 where all within about 64 px is grey, so that the light there gets no colour, and 1 near any colour."""
    chroma = functional.max_pool2d(image.amax(1, keepdim=True) - image.amin(1, keepdim=True), MULTIPLE)
    nearby = functional.max_pool2d((chroma - _GREY) / (_COLOURED - _GREY), 9, stride=1, padding=4).clamp(0, 1)
    return functional.interpolate(nearby, scale_factor=MULTIPLE, mode="bilinear")


class Unclipper(UNet):
    """This network predicts the linear light that an encoded photo [B, 3, H, W] lacks. It is 0 away from clipping."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__(6, 3, widths)

    def forward(self, image: Tensor) -> Tensor:
        # The last few levels under white matter most: a white thing stays there, and a light does not.
        nearness = functional.relu(-0.5 * (1.004 - image).log() - 0.8)
        output = self.features_to_maps(torch.cat([4 * image - 2, nearness], 1))
        grey = output.mean(1, keepdim=True)
        output = grey + _colour_nearby(image) * (output - grey)
        return clipping(image) * (2 * output - 1).clamp(max=_MOST_LOG_EXCESS).exp()


def build(preset: str) -> nn.Module:
    return Unclipper((48, 96, 128, 192) if preset == "paper" else (24, 48, 64, 96))
