"""What BokehMe takes from its classical renderer: Scatter's picture, and the dilated defocus map."""

import math

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.simd import kernel
from bokehbench.baselines.bokehme.network import UNIT_PX
from bokehbench.baselines.scatter import Scatter
from bokehbench.lens import Lens


def classical_maps(image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
    """[8, H, W]: the image, its defocus, the dilated defocus and Scatter's picture."""
    picture = Scatter().prepare(image, disparity)(lens)
    signed_px = lens.blur * (disparity - lens.focus)
    dilated_px = torch.from_numpy(dilate(signed_px.cpu().numpy())).to(image.device)
    return torch.cat([image, torch.stack([signed_px, dilated_px]) / UNIT_PX, picture])


@kernel
def dilate(signed_px: np.ndarray) -> np.ndarray:
    """At each pixel the largest signed radius, cut to a whole number, among the sources whose discs reach it.

    Neighbours in a row that have one whole radius are painted together, as the largest of their discs.
    """
    height, width = signed_px.shape
    out = np.trunc(signed_px)
    for y in range(height):
        first = 0
        while first < width:
            level, last, radius = np.trunc(signed_px[y, first]), first, abs(signed_px[y, first])
            while last + 1 < width and np.trunc(signed_px[y, last + 1]) == level:
                last, radius = last + 1, max(radius, abs(signed_px[y, last + 1]))
            for v in range(max(y - int(radius), 0), min(y + int(radius) + 1, height)):
                half = int(math.sqrt(radius**2 - (v - y) ** 2))
                row = out[v, max(first - half, 0) : last + half + 1]
                for u in range(len(row)):
                    row[u] = max(row[u], level)
            first = last + 1
    return out
