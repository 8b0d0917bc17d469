"""AUP-Net (Peng et al. 2022, section 3.3): doubles a plane's alpha, guided by the image and its disparity."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.mpib.evidence import ALPHA, GUIDE_CHANNELS, OFFSET
from bokehbench.mpib.mpi_net import activate, near_edge
from bokehbench.networks.layers import channels_last, enlarge

_TILE_PX, _HALO_PX = 44, 10  # the halo is the reach of `forward`, so a tile equals its part of the whole
_MOST_TILES = 32
_EDGE_PX = 2  # at the low resolution


def _convolutions(*widths: int) -> nn.Sequential:
    layers = nn.Sequential()
    for inputs, outputs in itertools.pairwise(widths):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        nn.init.kaiming_normal_(convolution.weight)
        layers.extend([convolution, nn.ReLU(inplace=True)])
    return layers


class AupNet(nn.Module):
    """Doubles an alpha. With `corrects`, it also sees the plane's full-size cues, and predicts a change."""

    def __init__(self, corrects: bool) -> None:
        super().__init__()
        self.corrects, self.inputs = corrects, GUIDE_CHANNELS if corrects else 4
        self.guide, self.alpha = _convolutions(self.inputs, 16, 16), _convolutions(1 + 3 * 4 * corrects, 16)
        self.low, self.high = (
            _convolutions(32, 32, 32),
            _convolutions(48 + 3 * corrects, *[32] * (not corrects), 16),
        )
        self.head = nn.Conv2d(16, 1, 3, padding=1)
        if corrects:
            for parameter in self.head.parameters():
                nn.init.zeros_(parameter)

    def encode(self, guide: Tensor) -> Tensor:
        """Turn a guide [1, 5, H, W] into the features that every plane shares."""
        return self.guide(channels_last(2 * guide[:, : self.inputs] - 1))

    def forward(self, features: Tensor, cues: Tensor, alpha_low: Tensor, carried: Tensor) -> Tensor:
        """Return the alpha output [B, 1, H, W] for even H and W. `carried` is the coarser output, enlarged.

        Away from the edges of `alpha_low`, that is returned as it is.
        """
        low, own = [alpha_low], []
        if self.corrects:
            analytic = cues[:, ALPHA, None]
            own = [torch.cat([analytic, activate(analytic, carried, True), cues[:, OFFSET, None]], 1)]
            low.append(functional.pixel_unshuffle(own[0], 2))
        x = self.alpha(channels_last(torch.cat(low, 1)))
        x = self.low(torch.cat([functional.max_pool2d(features, 2), x], 1))
        x = torch.cat([enlarge(x, features), features, *(channels_last(part.to(x.dtype)) for part in own)], 1)
        output = self.head(self.high(x)).float()
        edge = near_edge(alpha_low, _EDGE_PX).repeat_interleave(2, 2).repeat_interleave(2, 3)
        return carried + edge * (output if self.corrects else output - carried)

    def on_edges(self, features: Tensor, cues: Tensor, alpha_low: Tensor, carried: Tensor) -> Tensor:
        """Run `forward` for one plane, in only those tiles that it can change."""
        height, width = carried.shape[-2:]
        busy = functional.max_pool2d(near_edge(alpha_low, _EDGE_PX), _TILE_PX // 2, ceil_mode=True)
        output = carried.clone()
        for rows, columns in _runs(busy[0, 0].cpu().numpy()):
            (top, bottom), (left, right) = (
                (max(part.start - _HALO_PX, 0), min(part.stop + _HALO_PX, side))
                for part, side in ((rows, height), (columns, width))
            )
            inputs = ((features, 1), (cues, 1), (alpha_low, 2), (carried, 1))
            strip = self(*(whole[..., top // n : bottom // n, left // n : right // n] for whole, n in inputs))
            inside = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
            output[..., rows, columns] = strip[..., inside[0], inside[1]]
        return output


def _runs(busy: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Yield rectangles that cover the busy tiles, as rows and columns of pixels.

    Tiles in one rectangle share their halos.
    """
    left_over = busy > 0
    for top, left in np.argwhere(left_over).tolist():
        if left_over[top, left]:
            width = int(np.argmin(np.append(left_over[top, left : left + _MOST_TILES], False)))
            below = left_over[top : top + _MOST_TILES // width, left : left + width].all(1)
            height = int(np.argmin(np.append(below, False)))
            left_over[top : top + height, left : left + width] = False
            yield slice(top * _TILE_PX, (top + height) * _TILE_PX), slice(left * _TILE_PX, (left + width) * _TILE_PX)


def build(preset: str) -> AupNet:
    return AupNet(corrects=preset != "wide")
