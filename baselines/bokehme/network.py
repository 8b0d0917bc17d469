"""BokehMe's neural renderer (Peng et al. 2022): ARNet on a shrunk picture, then IUNet, doubling it to full size.

Modules are named as in the authors' files, so that those load. Defocus is the signed blur radius in tens of px.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.networks.layers import channels_last, elu, in_strips, resize_by_corners

UNIT_PX = 10.0
_BLOCKS = 3
_GAIN, _SOFT_FROM_PX, _BORDER = 5.0, 2.0, 4
_REACH_PX = 2 * (2 * _BLOCKS + 2)


def _conv(inputs: int, outputs: int) -> nn.ModuleDict:
    return nn.ModuleDict({"conv": nn.Conv2d(inputs, outputs, 3, padding=1)})


class HalfSizeNet(nn.Module):
    """The one design of both networks: residual blocks between a pixel unshuffle and a shuffle."""

    def __init__(self, extras: int, width: int, outputs: int) -> None:
        super().__init__()
        self.conv0, self.conv1 = _conv(4 * 4 + extras + 1, width), _conv(width, 4 * outputs)
        blocks = (nn.ModuleList([_conv(width, width), _conv(width, width)]) for _ in range(_BLOCKS))
        self.block_stack = nn.ModuleDict({"blocks": nn.ModuleList(blocks)})

    def forward(self, image: Tensor, defocus: Tensor, gamma: float, coarse: Tensor | None = None) -> Tensor:
        size = image.shape[-2:]
        half = max(1, size[0] // 2), max(1, size[1] // 2)
        parts = [
            functional.pixel_unshuffle(resize_by_corners(torch.cat([image, defocus], 1), (2 * half[0], 2 * half[1])), 2)
        ]
        if coarse is not None:
            parts.append(functional.interpolate(coarse, half, mode="bilinear", align_corners=False))
        parts.append(torch.full_like(parts[0][:, :1], (gamma - 1) / 4))
        output = in_strips(self._body, channels_last(torch.cat(parts, 1)), _REACH_PX // 2)
        return resize_by_corners(functional.pixel_shuffle(output.float(), 2), size)

    def _body(self, x: Tensor) -> Tensor:
        x = elu(self.conv0["conv"](x))
        for first, second in self.block_stack["blocks"]:  # type: ignore[attr-defined]
            x = x + elu(second["conv"](elu(first["conv"](x))))
        return self.conv1["conv"](x)


class CorrectingNet(HalfSizeNet):
    """This suits short training, since it only corrects a blend of the image and a softer picture.

    Its inputs are scaled up: in 0..1 the ELUs are nearly linear, and the network learns one blur for every radius.
    """

    def __init__(self, extras: int, width: int, outputs: int) -> None:
        super().__init__(extras, width, outputs)
        for parameter in self.conv1.parameters():
            nn.init.zeros_(parameter)

    def forward(self, image: Tensor, defocus: Tensor, gamma: float, coarse: Tensor | None = None) -> Tensor:
        if coarse is None:
            soft, guide = functional.avg_pool2d(functional.pad(image, (2,) * 4, "replicate"), 5, 1), None
        else:
            soft, guide = resize_by_corners(coarse, image.shape[-2:]), _GAIN * (coarse - 0.5)
        start = torch.lerp(image, soft, (defocus.abs() * UNIT_PX / _SOFT_FROM_PX).clamp(max=1))
        output = super().forward(_GAIN * (image - 0.5), _GAIN * defocus, gamma, guide)
        return torch.cat([start + output[:, :3] / (2 * _GAIN), output[:, 3:]], 1)

    def _body(self, x: Tensor) -> Tensor:
        """Training leaves a crop's border out of the loss, so a whole picture is given one to lose."""
        if self.training:
            return super()._body(x)
        padded = channels_last(functional.pad(x, (_BORDER,) * 4, "replicate"))
        return super()._body(padded)[..., _BORDER:-_BORDER, _BORDER:-_BORDER]


def arnet() -> HalfSizeNet:
    return HalfSizeNet(0, 128, 4)


def iunet() -> HalfSizeNet:
    return HalfSizeNet(3, 64, 3)


class Rendered(NamedTuple):
    stages: list[Tensor]  # the neural picture at each size, the full one last
    error: Tensor  # [B, 1, H, W]: where the classical picture should give way to it

    def blend(self, classical: Tensor) -> Tensor:
        return torch.lerp(classical, self.stages[-1], self.error)


class NeuralRenderer(nn.Module):
    def __init__(self, arnet: HalfSizeNet, iunet: HalfSizeNet) -> None:
        super().__init__()
        self.arnet, self.iunet = arnet, iunet

    def forward(self, image: Tensor, defocus: Tensor, dilated: Tensor, gamma: float) -> Rendered:
        """`dilated` holds the largest defocus that reaches each pixel."""
        factor, full = max(1.0, float(defocus.abs().max())), image.shape[-2:]

        def shrunk(batch: Tensor, scale: float) -> Tensor:
            return resize_by_corners(batch, tuple(max(1, math.floor(scale * side)) for side in full))

        low = self.arnet(shrunk(image, 1 / factor), shrunk(defocus, 1 / factor) / factor, gamma)
        stages = [low[:, :3].clamp(min=0)]
        for scale in [*(2**step / factor for step in range(1, int(math.log2(factor)) + 1)), 1.0]:
            maps = (scale * shrunk(part, scale) for part in (defocus, dilated))
            stages.append(self.refine(shrunk(image, scale), next(maps), in_range(next(maps)), stages[-1], gamma))
        return Rendered(stages, resize_by_corners(low[:, 3:].sigmoid(), full))

    def refine(self, image: Tensor, defocus: Tensor, mask: Tensor, coarse: Tensor, gamma: float) -> Tensor:
        refined = self.iunet(image, defocus.clamp(-1, 1), gamma, coarse).clamp(min=0)
        return torch.lerp(resize_by_corners(coarse, image.shape[-2:]), refined, mask)


def in_range(dilated: Tensor) -> Tensor:
    """Return a smoothed mask of where the blur is small enough for IUNet to render it."""
    mask, radius = (dilated.abs() < 1).float(), round(0.005 * sum(dilated.shape[-2:]))
    offsets = torch.arange(-radius, radius + 1, device=mask.device)
    taps = (-(offsets**2) / (2 * (0.3 * (radius - 1) + 0.8) ** 2)).softmax(0).view(1, 1, 1, -1)
    mask = functional.pad(mask, (radius,) * 4, "replicate")
    return functional.conv2d(functional.conv2d(mask, taps), taps.mT).float()


def build(preset: str) -> NeuralRenderer:
    if preset == "paper":
        return NeuralRenderer(arnet(), iunet())
    return NeuralRenderer(CorrectingNet(0, 64, 4), CorrectingNet(3, 32, 3))
