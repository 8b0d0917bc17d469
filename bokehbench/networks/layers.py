"""Layers and resizing that several networks use."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

_STRIP_PIXELS = 400_000  # so few that the allocator reuses a strip's maps, which halves the time
_LEAK = 0.1


class ConvUnit(nn.Sequential):
    """A convolution, its BatchNorm and its activation."""


class _Elu(torch.autograd.Function):
    """ELU through exp. On a CPU, torch's own (through expm1) takes longer than the convolutions."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        negative = x.clamp(max=0).exp_().sub_(1)
        y = torch.maximum(x, negative, out=negative)
        context.save_for_backward(y)
        return y

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return torch.ops.aten.elu_backward(gradient, 1, 1, 1, True, context.saved_tensors[0])


elu = _Elu.apply


def channels_last(value: Any) -> Any:
    """Put a module or a batch into the memory layout in which convolutions are fastest."""
    return value.to(memory_format=torch.channels_last)


def keep_batch_norm_contiguous(model: nn.Module) -> None:
    """Keep BatchNorm out of the channels-last layout, in which some torch releases get wrong gradients on MPS."""

    def contiguous_gradient(_: nn.Module, __: Any, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(lambda gradient: gradient.contiguous())

    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
            layer.register_forward_hook(contiguous_gradient)


def conv_unit(inputs: int, outputs: int, size: int = 3, stride: int = 1, relu: bool = True) -> nn.Sequential:
    """Return a zero-padded convolution without bias, BatchNorm and ReLU."""
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return ConvUnit(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True) if relu else nn.Identity())


def enlarge(batch: Tensor, model: Tensor) -> Tensor:
    """Resize bilinearly to the height and width of `model`."""
    return nn.functional.interpolate(batch, model.shape[-2:], mode="bilinear")


def resize_by_corners(batch: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize bilinearly with the corner pixels aligned, as Peng et al. do."""
    if batch.shape[-2:] == size:
        return batch
    return nn.functional.interpolate(batch, size, mode="bilinear", align_corners=True)


def _pair(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    first, second = nn.Conv2d(inputs, outputs, 3, stride, 1), nn.Conv2d(outputs, outputs, 3, 1, 1)
    return nn.Sequential(first, nn.LeakyReLU(_LEAK, inplace=True), second, nn.LeakyReLU(_LEAK, inplace=True))


def _unshuffled(batch: Tensor) -> Tensor:
    """Do `pixel_unshuffle` by 2 into the channels-last layout, with one copy where that would make two."""
    phases = [batch[..., y::2, x::2].permute(0, 2, 3, 1) for y in (0, 1) for x in (0, 1)]
    return torch.stack(phases, -1).flatten(3).permute(0, 3, 1, 2)


def _shuffled(batch: Tensor) -> Tensor:
    """Do `pixel_shuffle` by 2 out of the channels-last layout, with one copy where that would make two."""
    return batch.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).contiguous().flatten(4).flatten(2, 3)


class UNet(nn.Module):
    """The body of our own networks. Its first level is at half size, and its maps start as 0."""

    def __init__(self, features: int, maps: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            _pair(widths[n - 1] if n else 4 * features, width, 2 if n else 1) for n, width in enumerate(widths)
        )
        self.narrow = nn.ModuleList(nn.Conv2d(deep, width, 1) for width, deep in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(width, width, 3, 1, 1) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 4 * maps, 3, 1, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def features_to_maps(self, features: Tensor) -> Tensor:
        x, skips = _unshuffled(features), []
        for down in self.down:
            skips.append(x := down(x))
        for skip, narrow, up in reversed(list(zip(skips, self.narrow, self.up))):
            x = nn.functional.leaky_relu(up(skip + enlarge(narrow(x), skip)), _LEAK)
        return _shuffled(self.head(x).float())


def halve(batch: Tensor) -> Tensor:
    """Halve [..., C, H, W] by averaging over areas. An odd side keeps its last pixel."""
    return nn.functional.avg_pool2d(batch, 2, ceil_mode=True)


def pad_to_multiple(batch: Tensor, multiple: int, margin: int = 0) -> Tensor:
    """Repeat the edge by `margin` all round, then at the bottom and right until both sides divide."""
    bottom, right = (margin + -(side + 2 * margin) % multiple for side in batch.shape[-2:])
    return nn.functional.pad(batch, (margin, right, margin, bottom), mode="replicate") if bottom or right else batch


def in_strips(network: Callable[[Tensor], Tensor], inputs: Tensor, reach_px: int) -> Tensor:
    """Run a convolutional network on strips of rows, to bound its memory. Its strides must divide `reach_px`."""
    height, width = inputs.shape[-2:]
    rows = reach_px * max(4, _STRIP_PIXELS // (width * reach_px))
    strips = []
    for top in range(0, height, rows):
        first = max(top - reach_px, 0)
        strips.append(network(inputs[..., first : top + rows + reach_px, :])[..., top - first :, :][..., :rows, :])
    return torch.cat(strips, -2)
