"""DeepLens (Wang et al. 2018), re-implemented without its depth estimator.

Predicted kernels blend learned features at a low resolution; a guided upsampler then doubles it,
stage by stage.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from bokehbench.networks.layers import channels_last, conv_unit, enlarge
from bokehbench.protocol.lens import Lens

LARGEST_RADIUS_PX = 7.0  # as far as the feature network can carry colour
_PX_PER_UNIT = 10.0
_FEATURE_SIZES = (3, 5, 5, 5)
_STRIP_PX, _REFINE_REACH_PX = 128, 7


@dataclass(frozen=True)
class Widths:
    kernel: int
    features: tuple[int, int, int, int]
    upsampler: int


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, neck: int, stride: int = 1) -> None:
        super().__init__()
        self.main = nn.Sequential(
            conv_unit(inputs, neck, 1), conv_unit(neck, neck), conv_unit(neck, outputs, 1, stride, relu=False)
        )
        self.shortcut = conv_unit(inputs, outputs, 1, stride) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.main(x) + self.shortcut(x)).relu_()


class _Features(nn.Module):
    """The input stacked with the outputs of four convolutions, read as colour triplets."""

    def __init__(self, inputs: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.triplets = (inputs + sum(widths)) // 3
        self.layers = nn.ModuleList(nn.Conv2d(*row) for row in zip((inputs, *widths), widths, _FEATURE_SIZES))

    def forward(self, x: Tensor, kernels: Tensor) -> Tensor:
        """Blend the triplets with weights [B, triplets, H, W]."""
        total, used = _weighted(x, kernels, 0), x.shape[1] // 3
        for layer, size in zip(self.layers, _FEATURE_SIZES):
            x = layer(_pad_symmetric(x, size // 2)).relu_()
            total, used = total + _weighted(x, kernels, used), used + x.shape[1] // 3
        return total / (kernels.sum(1, keepdim=True, dtype=torch.float32) + 1e-5)


def _weighted(features: Tensor, kernels: Tensor, first: int) -> Tensor:
    """Return the sum over j of k_(first + j) F_(3j + c).

    Fixed 1 x 1 convolutions repeat each weight and add the triplets.
    """
    count = features.shape[1] // 3
    repeat = torch.eye(kernels.shape[1], device=features.device)[first : first + count].repeat_interleave(3, 0)
    add = torch.eye(3, device=features.device).repeat(1, count)
    weights = nn.functional.conv2d(kernels, repeat[..., None, None])
    return nn.functional.conv2d(features.to(weights.dtype) * weights, add[..., None, None]).float()


def _pad_symmetric(x: Tensor, pad: int) -> Tensor:
    """Mirror about the picture's edge, which torch's own reflection does about the edge pixel's centre."""
    x = nn.functional.pad(x, (pad,) * 4, mode="replicate")
    if pad == 2:
        x[..., 0, :], x[..., -1, :] = x[..., 3, :], x[..., -4, :]
        x[..., 0], x[..., -1] = x[..., 3], x[..., -4]
    return x


def _kernel_head(inputs: int, outputs: int, size: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, padding=size // 2), nn.ReLU(inplace=True))


class KernelNet(nn.Module):
    def __init__(self, w: int, triplets: int) -> None:
        super().__init__()
        self.shallow = conv_unit(4, w, 7)
        self.deep = nn.Sequential(
            conv_unit(1, w, 7, 4), _Block(w, 2 * w, w), _Block(2 * w, 4 * w, w, 2), _Block(4 * w, 4 * w, w)
        )
        self.head = nn.Sequential(
            _Block(5 * w, 2 * w, w),
            _Block(2 * w, 4 * w, w),
            _Block(4 * w, 4 * w, w),
            _kernel_head(4 * w, triplets, 1),
        )

    def forward(self, image: Tensor, signed: Tensor) -> Tensor:
        shallow = self.shallow(channels_last(torch.cat([image - 0.5, signed], 1)))
        return self.head(torch.cat([enlarge(self.deep(signed), image), shallow], 1))


class Upsampler(nn.Module):
    def __init__(self, w: int, features: tuple[int, ...]) -> None:
        super().__init__()
        self.features = _Features(6, features)
        self.down = nn.ModuleList([conv_unit(7, w), *(conv_unit(n * w, 2 * n * w, stride=2) for n in (1, 2, 4))])
        self.middle = conv_unit(8 * w, 8 * w)
        self.up = nn.ModuleList(conv_unit(2 * n * w, n * w) for n in (4, 2, 1))
        self.low, self.high = conv_unit(w, w), conv_unit(w, w)
        self.weights = nn.Sequential(
            conv_unit(3 + w, w),
            *(conv_unit(w, w) for _ in range(3)),
            _kernel_head(w, self.features.triplets, 3),
        )

    def forward(self, image_low: Tensor, bokeh_low: Tensor, signed_low: Tensor, image: Tensor) -> Tensor:
        skips = [channels_last(torch.cat([image_low, bokeh_low, signed_low], 1))]
        for layer in self.down:
            skips.append(layer(skips[-1]))
        x = self.middle(skips.pop())
        for layer in self.up:
            skip = skips.pop()
            x = enlarge(layer(x), skip) + skip
        maps = enlarge(self.low(x), image), enlarge(channels_last(bokeh_low), image), channels_last(image)
        return self.refine(*maps) if self.training else self.refine_in_strips(*maps)

    def refine(self, guide: Tensor, bokeh: Tensor, image: Tensor) -> Tensor:
        """Run the layers that work at the high resolution."""
        kernels = self.weights(torch.cat([image.to(guide.dtype), self.high(guide)], 1))
        return self.features(torch.cat([bokeh, image], 1), kernels)

    def refine_in_strips(self, *maps: Tensor) -> Tensor:
        """Do what `refine` does in less memory. Batch normalisation must not be learning."""
        strips = []
        for top in range(0, maps[0].shape[2], _STRIP_PX):
            start = max(0, top - _REFINE_REACH_PX)
            strip = self.refine(*(part[:, :, start : top + _STRIP_PX + _REFINE_REACH_PX] for part in maps))
            strips.append(strip[:, :, top - start :][:, :, :_STRIP_PX])
        return torch.cat(strips, 2)


class DeepLensNet(nn.Module):
    def __init__(self, widths: Widths) -> None:
        super().__init__()
        self.features = _Features(3, widths.features)
        self.kernels = KernelNet(widths.kernel, self.features.triplets)
        self.upsampler = Upsampler(widths.upsampler, widths.features)
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.xavier_uniform_(module.weight)
                if module.bias is not None:
                    nn.init.constant_(module.bias, 0.2)  # keeps the ReLU of every weight and feature alive

    def forward(self, image: Tensor, signed: Tensor) -> Tensor:
        """Blur [B, 3, H, W] at its own resolution; `signed` is [B, 1, H, W]."""
        return self.features(channels_last(image), self.kernels(image, signed))


def build(preset: str) -> DeepLensNet:
    return DeepLensNet(Widths(64, (30, 30, 15, 15), 32) if preset == "paper" else Widths(16, (15, 15, 6, 6), 16))


def halvings(disparity: Tensor, lens: Lens) -> int:
    """Return how often the image must be halved to bring its largest blur into range."""
    return math.ceil(math.log2(max(1.0, float(lens.radius_px(disparity).max()) / LARGEST_RADIUS_PX)))


def signed_blur(disparity: Tensor, lens: Lens, stages: int) -> Tensor:
    return lens.blur * (disparity - lens.focus) / (_PX_PER_UNIT * 2**stages)
