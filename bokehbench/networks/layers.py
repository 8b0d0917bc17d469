"""Layers and resizing that several networks use."""

from typing import Any

import torch
from torch import Tensor, nn


class ConvUnit(nn.Sequential):
    """A convolution, its BatchNorm and its activation."""


def channels_last(value: Any) -> Any:
    """The memory layout in which convolutions are fastest, for a module or a batch."""
    return value.to(memory_format=torch.channels_last)


def keep_batch_norm_contiguous(model: nn.Module) -> None:
    """For MPS, where some torch releases give BatchNorm wrong gradients in the channels-last layout."""

    def contiguous_gradient(_: nn.Module, __: Any, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(lambda gradient: gradient.contiguous())

    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
            layer.register_forward_hook(contiguous_gradient)


def conv_unit(inputs: int, outputs: int, size: int = 3, stride: int = 1, relu: bool = True) -> nn.Sequential:
    """A zero-padded convolution without bias, BatchNorm and ReLU."""
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return ConvUnit(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True) if relu else nn.Identity())


def enlarge(batch: Tensor, model: Tensor) -> Tensor:
    """Resize bilinearly to the height and width of `model`."""
    return nn.functional.interpolate(batch, model.shape[-2:], mode="bilinear")


def halve(batch: Tensor) -> Tensor:
    """Area-averaged halving of [..., C, H, W]; an odd side keeps its last pixel."""
    return nn.functional.avg_pool2d(batch, 2, ceil_mode=True)


def pad_to_multiple(batch: Tensor, multiple: int, margin: int = 0) -> Tensor:
    """Repeat the edge by `margin` all round, then at the bottom and right until both sides divide."""
    bottom, right = (margin + -(side + 2 * margin) % multiple for side in batch.shape[-2:])
    return nn.functional.pad(batch, (margin, right, margin, bottom), mode="replicate") if bottom or right else batch
