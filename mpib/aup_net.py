"""AUP-Net (Peng et al. 2022, section 3.3): doubles a plane's alpha, guided by the image and its disparity."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.mpib.evidence import ALPHA, GUIDE_CHANNELS, OFFSET
from bokehbench.mpib.mpi_net import activate, near_edge
from bokehbench.networks.layers import channels_last, enlarge

_TILE_PX, _HALO_PX = 44, 10  # the halo is the reach of `forward`, so a tile equals its part of the whole
_TILES_AT_ONCE = 16
_EDGE_PX = 2  # at the low resolution


def _convolutions(*widths: int) -> nn.Sequential:
    layers = nn.Sequential()
    for inputs, outputs in itertools.pairwise(widths):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        nn.init.kaiming_normal_(convolution.weight)
        layers.extend([convolution, nn.ReLU(inplace=True)])
    return layers


class AupNet(nn.Module):
    """With `corrects`, it also sees the plane's own cues at the high resolution, and predicts a change."""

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
        """[1, 5, H, W] to the features that every plane shares."""
        return self.guide(channels_last(2 * guide[:, : self.inputs] - 1))

    def forward(self, features: Tensor, cues: Tensor, alpha_low: Tensor, carried: Tensor) -> Tensor:
        """The alpha output [B, 1, H, W] for even H and W; `carried` is the coarser output, enlarged.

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
        """`forward` for one plane, in only those tiles that it can change."""
        height, width = carried.shape[-2:]
        busy = functional.max_pool2d(near_edge(alpha_low, _EDGE_PX), _TILE_PX // 2, ceil_mode=True)
        corners = (_TILE_PX * busy[0, 0].nonzero()).tolist()
        rows, columns = (min(side, _TILE_PX + 2 * _HALO_PX) for side in (height, width))
        output = carried.clone()
        for first in range(0, len(corners), _TILES_AT_ONCE):
            places = [
                (y, x, min(max(y - _HALO_PX, 0), height - rows), min(max(x - _HALO_PX, 0), width - columns))
                for y, x in corners[first : first + _TILES_AT_ONCE]
            ]
            batches = (
                torch.cat([whole[..., v // n : (v + rows) // n, u // n : (u + columns) // n] for _, _, v, u in places])
                for whole, n in ((features, 1), (cues, 1), (alpha_low, 2), (carried, 1))
            )
            for tile, (y, x, v, u) in zip(self(*batches), places):
                output[0, :, y : y + _TILE_PX, x : x + _TILE_PX] = tile[:, y - v :, x - u :][:, :_TILE_PX, :_TILE_PX]
        return output


def build(preset: str) -> AupNet:
    return AupNet(corrects=preset != "paper")
