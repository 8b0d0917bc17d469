"""Wide convolutions on a CPU, by Winograd's minimal filtering (Lavin and Gray 2016). Their twin is `nn.Conv2d`.

A tile of 8 x 8 inputs gives 6 x 6 outputs of a 3 x 3 filter, or 4 x 4 of a 5 x 5 one, for 64 products in place of 324
or 400. It pays from about 64 channels on, and float32 rounding errors are some ten times as large.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

_POINTS = (0, 1, -1, 0.5, -0.5, 2, -2)
_TILE = len(_POINTS) + 1
_TILES_AT_ONCE = 256
_LEAST_PIXELS = 300  # With fewer, reading the larger filters takes longer than the plain convolution does.


def _evaluation(terms: int) -> Tensor:
    """Return the matrix [8, terms] from a polynomial's coefficients to its values at the points and at infinity."""
    return torch.from_numpy(np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]]))


def _along_both(matrix: Tensor, tiles: Tensor) -> Tensor:
    """Multiply the first two axes of [8, 8, ...] by `matrix`, and flatten the others."""
    return matrix @ (matrix @ tiles.reshape(_TILE, -1)).view(len(matrix), _TILE, -1)


class Winograd:
    """A frozen convolution with a bias, a stride of 1 and zero padding that keeps the size, for [1, C, H, W]."""

    def __init__(self, layer: nn.Conv2d) -> None:
        size = layer.kernel_size[0]
        self.layer, self.step, self.padding = layer, _TILE - size + 1, size // 2
        self.inward, self.outward = _evaluation(_TILE).inverse().T.float(), _evaluation(self.step).T.float()

    @cached_property
    def filters(self) -> Tensor:
        """Return the transformed filters, as [64, C, outputs]."""
        spread = _evaluation(self.layer.kernel_size[0])
        filters = (row @ self.layer.weight.double() @ spread.T for row in spread)
        return torch.cat([part.permute(2, 1, 0).float() for part in filters]).contiguous()

    def __call__(self, batch: Tensor) -> Tensor:
        return self.layer(batch) if batch[0, 0].numel() < _LEAST_PIXELS else self.by_tiles(batch)

    def by_tiles(self, batch: Tensor) -> Tensor:
        (_, channels, height, width), step, pad = batch.shape, self.step, self.padding
        down, across = math.ceil(height / step), math.ceil(width / step)
        margins = 0, 0, pad, pad + across * step - width, pad, pad + down * step - height
        padded = nn.functional.pad(batch[0].permute(1, 2, 0), margins)
        tiles = padded.unfold(0, _TILE, step).unfold(1, _TILE, step).permute(3, 4, 0, 1, 2)
        out, rows = batch.new_empty(down, step, across, step, self.filters.shape[2]), max(1, _TILES_AT_ONCE // across)
        for part, target in zip(tiles.split(rows, 2), out.split(rows)):
            products = _along_both(self.inward, part).view(_TILE**2, -1, channels) @ self.filters
            blocks = _along_both(self.outward, products).view(step, step, len(target), across, -1)
            torch.add(blocks.permute(2, 0, 3, 1, 4), self.layer.bias, out=target)  # type: ignore[arg-type]
        return out.view(1, down * step, across * step, -1)[:, :height, :width].contiguous().permute(0, 3, 1, 2)
