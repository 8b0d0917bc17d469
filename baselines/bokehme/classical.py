"""What BokehMe takes from its classical renderer: Scatter's picture, and the dilated defocus map."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.base.simd import kernel
from bokehbench.baselines.bokehme.network import UNIT_PX
from bokehbench.baselines.scatter import Scatter
from bokehbench.protocol.lens import Lens


def classical_maps(image: Tensor, disparity: Tensor, lens: Lens, as_released: bool = False) -> Tensor:
    """Return the image, its defocus, the dilated defocus and Scatter's picture, stacked as [8, H, W].

    Our compact networks learned from a Scatter that repeats the picture's edge, and from a quicker dilation.
    """
    picture = _within_the_frame(image, disparity, lens) if as_released else Scatter().prepare(image, disparity)(lens)
    signed_px = lens.blur * (disparity - lens.focus)
    defocus = signed_px / UNIT_PX
    dilated_px = dilate((defocus * UNIT_PX if as_released else signed_px).cpu().numpy(), as_released)
    return torch.cat([image, defocus[None], torch.from_numpy(dilated_px).to(image.device)[None] / UNIT_PX, picture])


def _within_the_frame(image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
    """Run Scatter with nothing outside the picture: a black border goes in, and its share is divided out."""
    padded = functional.pad(disparity[None], (1,) * 4, "replicate")[0]
    dimmed, share = (
        Scatter().prepare(functional.pad(picture, (1,) * 4), padded)(lens)
        for picture in (image, torch.ones_like(image))
    )
    return (dimmed / share)[:, 1:-1, 1:-1]


@kernel
def dilate(signed_px: np.ndarray, exact: bool) -> np.ndarray:
    """Return at each pixel the largest signed radius, cut to a whole number, of the sources whose discs reach it.

    Neighbours in a row that have one whole radius are painted together. Unless `exact`, all get the largest of their
    discs, which can be 1 px too wide.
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
                left, right = _span(signed_px[y], first, last, v - y) if exact else (first - half, last + half)
                row = out[v, max(left, 0) : right + 1]
                for u in range(len(row)):
                    row[u] = max(row[u], level)
            first = last + 1
    return out


@kernel
def _span(radii: np.ndarray, first: int, last: int, dy: int) -> tuple[int, int]:
    """Return how far the discs of a run reach, `dy` rows away. Only those near its ends can reach farthest."""
    left, right = first, last
    for inset in range(min(last - first, int(math.sqrt(2 * abs(radii[first]) + 1)) + 1) + 1):
        left = min(left, first + inset - int(math.sqrt(float(radii[first + inset]) ** 2 - dy**2)))
        right = max(right, last - inset + int(math.sqrt(float(radii[last - inset]) ** 2 - dy**2)))
    return left, right
