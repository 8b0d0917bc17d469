"""The faint glow that a camera spreads around bright things."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from bokehbench.base.devices import thread_map
from bokehbench.base.uploads import upload


class Glare(NamedTuple):
    """The camera moves `share` of all light into a tail that falls with the cube of the distance.

    The frame is mirrored at its edges, so that an even picture stays even.
    """

    share: float = 0.0
    core_px: float = 1.0

    def __call__(self, light: Tensor) -> Tensor:
        """Return the pictures `light`, [N, H, W, 3], with their glare."""
        if not self.share:
            return light
        return torch.from_numpy(self._by_cosines(light.numpy())) if light.device.type == "cpu" else self.in_torch(light)

    def _tail(self, height: int, width: int) -> np.ndarray:
        reach = math.isqrt(height * width) // 4
        squared = np.square(np.arange(-reach, reach + 1) / self.core_px)
        tail = (1 + squared + squared[:, None]) ** -1.5
        tail = (tail - tail[0, reach]).clip(min=0)  # it ends smoothly, and on a circle
        return tail / tail.sum()

    def _by_cosines(self, light: np.ndarray) -> np.ndarray:
        """Spread the glare with a cosine transform, which mirrors the frame by itself and so needs no padding."""
        _, height, width, _ = light.shape
        tail = self._tail(height, width)
        quarter = tail[len(tail) // 2 :, len(tail) // 2 :]
        spectrum = fft.dctn(quarter, 1, (height + 1, width + 1))[:height, :width]
        glared = np.empty_like(light)

        def add(number: int) -> None:
            for channel in range(3):
                picture = light[number, ..., channel]
                waves = fft.dctn(picture.astype(np.float64), overwrite_x=True)
                waves *= spectrum
                spread = fft.idctn(waves, overwrite_x=True)
                np.maximum(spread, 0, out=spread)
                spread *= self.share
                spread += np.float32(1 - self.share) * picture
                glared[number, ..., channel] = spread

        thread_map(add, range(len(light)))
        return glared

    def in_torch(self, light: Tensor) -> Tensor:
        """Do the same on any device, with the mirrored frame spelled out."""
        _, height, width, _ = light.shape
        tail = self._tail(height, width)
        reach = len(tail) // 2
        size = [fft.next_fast_len(side + 2 * reach, real=True) for side in (height, width)]
        spectrum = torch.fft.rfft2(upload(tail, light.device), size)
        rows, columns = (slice(2 * reach, 2 * reach + side) for side in (height, width))
        glared = torch.empty_like(light)
        for number, picture in enumerate(light):
            padded = picture.permute(2, 0, 1).to(torch.float64, memory_format=torch.contiguous_format)
            for axis, side in ((2, width), (1, height)):
                before, after = (padded.narrow(axis, start, reach).flip(axis) for start in (0, side - reach))
                padded = torch.cat([before, padded, after], axis)
            spread = torch.fft.irfft2(torch.fft.rfft2(padded, size) * spectrum, size)[:, rows, columns]
            glared[number] = (1 - self.share) * picture + self.share * spread.clamp(min=0).permute(1, 2, 0)
        return glared
