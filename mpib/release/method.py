"""The release's procedure. Its mask and its working size depend on the blur, so planes are made for each blur."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.base.progress import inner_progress
from bokehbench.mpib.inpaint import Inpainter
from bokehbench.mpib.release.mask import occlusion_mask
from bokehbench.mpib.release.networks import PLANES, AupNet, MpiNet, zones
from bokehbench.mpib.representation import plane_kernels
from bokehbench.networks.layers import resize_by_corners
from bokehbench.optics import blur
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import Render

CENTRES = [(plane + 0.5) / PLANES for plane in range(PLANES)]
_INPAINTING_SIDE, _WORKING_SIDE = 1024, 512
_WORKING_BLUR = 30  # the most that MPI-Net is given, at its own size


class Representation(NamedTuple):
    background: Tensor  # [3, H, W]
    weights: Tensor  # [PLANES, 1, h, w], of the background in each plane's colour
    alphas: list[Tensor]  # each [1, H, W]


def shape_within(shape: tuple[int, ...], short_side: int, multiple: int) -> tuple[int, int]:
    """Return a shape shrunk until its short side is within a limit, and rounded up."""
    height, width = (min(side, max(short_side, short_side * side / other)) for side, other in (shape, shape[::-1]))
    return math.ceil(int(height) / multiple) * multiple, math.ceil(int(width) / multiple) * multiple


def inpainting_mask(disparity: Tensor, lens_blur: float) -> Tensor:
    """Return the mask at the inpainter's size. Here alone, resizing does not align the corners."""
    shape = shape_within(disparity.shape, _INPAINTING_SIDE, 8)
    small = functional.interpolate(disparity.cpu()[None, None], shape, mode="bilinear")[0, 0]
    steps = int(2 * lens_blur * min(1, _INPAINTING_SIDE / min(disparity.shape)))
    return torch.from_numpy(occlusion_mask(small.numpy(), steps)).to(disparity.device)


def blend_weights(predicted: Tensor) -> Tensor:
    return functional.max_pool2d(predicted, 5, 1, 2)


@dataclass(frozen=True)
class Release:
    mpi_net: MpiNet
    aup_net: AupNet
    inpaint: Inpainter
    normalise: bool = True

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        represent = lru_cache(maxsize=1)(lambda lens_blur: self.represent(image, disparity, lens_blur))
        return lambda lens: self._composite(image, represent(lens.blur), lens)

    def represent(self, image: Tensor, disparity: Tensor, lens_blur: float) -> Representation:
        guide = torch.cat([image, disparity[None]])[None]
        short_side = max(1, min(_WORKING_SIDE, int(min(disparity.shape) * _WORKING_BLUR / lens_blur)))
        small = resize_by_corners(guide, shape_within(disparity.shape, short_side, 32))
        mpi_net = self.mpi_net.to(image.device)
        features = mpi_net.encode(small)
        planes = inner_progress(iter(zones(small[0, 3]).split(1)), PLANES, "planes")
        weights, alphas = torch.cat([mpi_net.decode(features, zone) for zone in planes]).split(1, 1)
        background = self._background(image, disparity, lens_blur)
        return Representation(background, blend_weights(weights), self._enlarged(list(alphas), guide))

    def _background(self, image: Tensor, disparity: Tensor, lens_blur: float) -> Tensor:
        hole = inpainting_mask(disparity, lens_blur)
        filled = self.inpaint(resize_by_corners(image[None], hole.shape)[0], hole)
        filled, share = resize_by_corners(torch.cat([filled, hole[None]])[None], disparity.shape)[0].split([3, 1])
        return torch.lerp(image, filled, share)

    def _enlarged(self, alphas: list[Tensor], guide: Tensor) -> list[Tensor]:
        """Double the alphas while they fit in the picture.

        Then bring them to half its size, and double them once more.
        """
        height, width = alphas[0].shape[1:]
        full = guide.shape[2:]
        doublings = int(math.log2(max(full[0] / height, 1)))
        shapes = [(height << step, width << step) for step in range(1, doublings + 1)]
        aup_net = self.aup_net.to(guide.device)
        for shape in [*shapes, shape_within(full, min(full), 2)]:
            features = aup_net.encode(resize_by_corners(guide, shape))
            for plane in inner_progress(iter(range(PLANES)), PLANES, f"planes at {shape[1]} x {shape[0]}"):
                half = resize_by_corners(alphas[plane][None], features[1].shape[2:])
                alphas[plane] = aup_net.in_strips(*features, half)[0]
        return [resize_by_corners(alpha[None], full)[0] for alpha in alphas]

    def _composite(self, image: Tensor, planes: Representation, lens: Lens) -> Tensor:
        def sharp() -> Iterator[Tensor]:
            for weight, alpha in zip(planes.weights, planes.alphas):
                colour = torch.lerp(image, planes.background, resize_by_corners(weight[None], image.shape[1:])[0])
                yield torch.cat([blur.power(colour.clamp(min=0), lens.gamma) * alpha, alpha])

        blurred = blur.blur_finely(sharp(), plane_kernels(CENTRES, PLANES, lens))
        return blur.encode(blur.stack(blurred, self.normalise), lens.gamma)
