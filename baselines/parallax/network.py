"""A small U-Net that corrects the warped picture near edges.

It mostly predicts how to mix pictures that it is given: the photo, and shifted and smoothed copies of the warp. Such
weights do not depend on the colours, and are learned far sooner than colours are.
"""

import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.baselines.parallax.maps import Maps
from bokehbench.baselines.parallax.picture import Warped
from bokehbench.networks.layers import UNet, enlarge
from bokehbench.protocol.lens import Lens

INPUTS = 10
MULTIPLE = 8  # of the sides that it takes
REACH_PX = 64  # of an output pixel into the input, rounded up to that multiple
_NEAR_EDGE_PX = 8
_ESTIMATE_IS_A_GUESS = 0.25  # at every pixel, so the network may correct them all
_FLAT = 0.01**2
_FEATURES, _CANDIDATES = INPUTS + 4, 10


def _neighbours(batch: Tensor, step: int) -> list[Tensor]:
    """Return the picture moved `step` px to the left, to the right, up and down."""
    (height, width), padded = batch.shape[-2:], functional.pad(batch, (step,) * 4, "replicate")
    corners = (step, 0), (step, 2 * step), (0, step), (2 * step, step)
    return [padded[..., top : top + height, left : left + width] for top, left in corners]


def _smoothed(batch: Tensor, step: int) -> Tensor:
    left, right, above, below = _neighbours(batch, step)
    return (batch + left).add_(right).add_(above).add_(below).div_(5)


class Corrector(UNet):
    """Predicts the picture from [B, INPUTS, H, W]. It starts as no change, and changes nothing far from a guess."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__(_FEATURES, 3 + _CANDIDATES, widths)

    def forward(self, inputs: Tensor) -> Tensor:
        warp, to_photo, guessed, radius = inputs[:, :3], inputs[:, 3:6], inputs[:, 6:7], inputs[:, 7:8]
        soft = _smoothed(warp, 1)
        details = [4 * to_photo, 12 * (soft - warp), 8 * (radius - _smoothed(radius, 1))]
        output = self.features_to_maps(torch.cat([2 * warp, 2 * inputs[:, 6:], _compressed(torch.cat(details, 1))], 1))
        copies = [*_neighbours(warp, 1), *_neighbours(_smoothed(soft, 2), 4)]
        changes = [to_photo, _smoothed(to_photo, 1) - to_photo, *(copy - warp for copy in copies)]
        offset, *weights = output.split([3, *[1] * _CANDIDATES], 1)
        correction = 0.05 * offset
        for weight, change in zip(weights, changes, strict=True):
            correction = correction.addcmul(weight, change)
        edges = (functional.max_pool2d(guessed, _NEAR_EDGE_PX) > 0).float()
        # Where the warp is flat and equals the photo there is nothing to correct, and any change would be a halo.
        contrast = _smoothed((to_photo.square() + (soft - warp).square()).sum(1, keepdim=True), 1)
        share = enlarge(functional.max_pool2d(edges, 3, 1, 1), inputs) * contrast / (contrast + _FLAT)
        return warp + 0.5 + share * correction


def _compressed(values: Tensor) -> Tensor:
    return values * (1 + values.abs()).rsqrt()


def build(preset: str) -> Corrector:
    return Corrector((64, 96, 128) if preset == "paper" else (32, 48, 64))


def network_input(warped: Warped, image: Tensor, maps: Maps, lens: Lens) -> Tensor:
    """Stack the warp, the photo's difference from it, the guessed share and three blur radii, on the CPU."""
    radii = torch.stack([lens.blur * (maps.given - lens.focus), warped.defocus_px, warped.sharpest_px])
    guessed = warped.guessed[None].sqrt()
    if maps.is_estimate:
        guessed += _ESTIMATE_IS_A_GUESS
    return torch.cat([warped.picture - 0.5, image - warped.picture, guessed, (radii / 2).asinh() / 3])
