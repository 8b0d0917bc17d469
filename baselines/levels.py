"""Slicing the visible pixels into disparity levels z_i = i / A, for RVR and SteReFo."""

import math
from functools import lru_cache

import numpy as np
from torch import Tensor

from bokehbench.optics.planes import Planes, rgba_rows


class Levels:
    """`overlap` puts a pixel in every level within 1 / A of it; otherwise it is in the nearest only."""

    def __init__(self, image: Tensor, disparity: Tensor, overlap: bool) -> None:
        self.shape, self.overlap = (image.shape[1], image.shape[2]), overlap
        self.rgba, self.disparity = rgba_rows(image), disparity.clamp(0, 1).flatten().cpu().numpy()
        self.at = lru_cache(maxsize=1)(self._slice)

    def _slice(self, blur: float) -> tuple[list[int], Planes]:
        """Return the numbers of the levels that hold pixels, far to near, and their planes."""
        place, top = self.disparity.astype(np.float64) * blur, math.ceil(blur) - 1
        first = (np.ceil(place - 1) if self.overlap else np.rint(place)).clip(0, top)
        last = np.floor(place + 1).clip(0, top) if self.overlap else first
        lowest = int(first.min())
        first, last = (first - lowest).astype(np.int16), (last - lowest).astype(np.int16)
        planes = [np.flatnonzero((first <= level) & (level <= last)) for level in range(last.max() + 1)]
        numbers = [lowest + level for level, pixels in enumerate(planes) if len(pixels)]
        return numbers, Planes.from_pixels(self.shape, ((p, self.rgba.take(p, 0)) for p in planes if len(p)))
