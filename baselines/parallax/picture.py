"""From a photo to its warped picture, for any lens."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from bokehbench.baselines.parallax.elsewhere import Elsewhere
from bokehbench.baselines.parallax.rims import Rims, find_rims
from bokehbench.baselines.parallax.scene import Slabs, rebuild
from bokehbench.baselines.parallax.views import DISPARITY, GUESSED, LEAST_DEFOCUS, choose_views
from bokehbench.baselines.parallax.warp import warp
from bokehbench.optics.blur import encode, power
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens

_USUAL_BLUR = 80 / 1024  # of the short side
_VIEWS = 160
_SMOOTHING = 0.5  # of the distance between neighbouring views' copies of a point


class Warped(NamedTuple):
    picture: Tensor  # [3, H, W], encoded
    guessed: Tensor  # [H, W]: the share of its light that the photo hides
    defocus_px: Tensor  # the mean signed blur radius of what each pixel sees
    sharpest_px: Tensor  # and the least


class Warper:
    """Warps a photo on the CPU. It rebuilds the scene at first, and again for another gamma or a wider blur."""

    def __init__(
        self, image: Tensor, disparity: Tensor, excess: Tensor | None = None, elsewhere: Elsewhere | None = None
    ) -> None:
        """`excess` is linear light over the image's white, and `elsewhere` holds the other frames of a clip."""
        self.elsewhere = elsewhere
        self.image, self.excess, self.rims = image, excess, find_rims(image.numpy(), disparity.numpy())
        self.gamma, self.largest_blur = math.nan, _USUAL_BLUR * min(disparity.shape)
        self.slabs: Slabs | None = None

    def of_rows(self, rows: slice, lens: Lens) -> "Warper":
        """Return the warper of a band of the picture, for one lens."""
        near, far, cover, hard, doubt = self.rims
        band = copy.copy(self)
        band.image = self.image[:, rows]
        band.excess = None if self.excess is None else self.excess[:, rows]
        band.elsewhere = self.elsewhere and self.elsewhere.from_corner(0, rows.start)
        band.rims = Rims(near[rows], far[rows], cover[rows], hard, doubt[rows])
        band.largest_blur = lens.blur * reach(lens.aperture)
        return band

    def _slabs_for(self, lens: Lens) -> Slabs:
        blur = lens.blur * reach(lens.aperture)
        if self.slabs is None or lens.gamma != self.gamma or blur > self.largest_blur:
            self.slabs, self.gamma = None, lens.gamma
            self.largest_blur = 2 * blur if blur > self.largest_blur else self.largest_blur
            light = power(self.image, lens.gamma)
            if self.excess is not None:
                light += self.excess
            pixels = light.permute(1, 2, 0).contiguous().numpy()
            self.slabs = rebuild(self.rims, pixels, self.largest_blur, self.elsewhere, lens.gamma)
        return self.slabs

    def __call__(self, lens: Lens) -> Warped:
        slabs = self._slabs_for(lens)
        seen = torch.from_numpy(warp(slabs, choose_views(lens, _VIEWS, slabs)))
        seen = seen[:, slabs.margin :, slabs.margin :][:, : self.image.shape[1], : self.image.shape[2]]
        sharpest_px = lens.blur * seen[LEAST_DEFOCUS]
        light = _between_views(seen[:3], sharpest_px * math.sqrt(math.pi / _VIEWS) * _SMOOTHING)
        return Warped(encode(light, lens.gamma), seen[GUESSED], lens.blur * (seen[DISPARITY] - lens.focus), sharpest_px)


def _between_views(light: Tensor, deviation_px: Tensor) -> Tensor:
    """Smooth each pixel by its own deviation, so that the views' copies of a point merge. Sharp pixels take no part."""
    variance, stride = deviation_px[None] ** 2, 1
    while (variance > 0.05 * stride**2).any():
        strength = (variance / (stride**2 / 2)).clamp(0, 1)
        for axis in (1, 2):
            pairs = light.shape[axis] - stride
            if pairs > 0:
                flow = light.narrow(axis, stride, pairs) - light.narrow(axis, 0, pairs)
                flow *= torch.minimum(strength.narrow(axis, stride, pairs), strength.narrow(axis, 0, pairs))
                light.narrow(axis, 0, pairs).add_(flow, alpha=0.25)
                light.narrow(axis, stride, pairs).sub_(flow, alpha=0.25)
        variance, stride = variance - stride**2 / 2, 2 * stride
    return light
