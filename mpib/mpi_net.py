"""MPI-Net (Peng et al. 2022, section 3.3): an encoder that runs once, and a decoder that runs for each plane."""

from functools import reduce
from typing import Any

import torch
from timm.models.resnet import BasicBlock, ResNet
from torch import Tensor, nn

from bokehbench.mpib.evidence import ALPHA, CUE_CHANNELS, GUIDE_CHANNELS, ZONE
from bokehbench.networks.layers import channels_last, enlarge

_MARGIN, _FAR_OUTSIDE = 0.2, 0.6
_FLAT = 1 / 255


class _Clamp(torch.autograd.Function):
    """Clamp to 0..1. Far outside that range, a gradient passes only if it leads back in.

    Just outside, it passes both ways: passing only one would draw every clear pixel into a faint haze.
    """

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        clamped = x.clamp(0, 1)
        context.save_for_backward(x - clamped)
        return clamped

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (excess,) = context.saved_tensors
        return gradient * ((excess * gradient >= 0) | (excess.abs() < _FAR_OUTSIDE))


def activate(analytic: Tensor, output: Tensor, corrects: bool) -> Tensor:
    """Turn a network's output into alpha or weight, which is its sigmoid, or the analytic value moved by it.

    An analytic 0 or 1 moves only past a margin, so that planes stay sparse and an output of 0 changes nothing.
    """
    if not corrects:
        return output.sigmoid()
    return _Clamp.apply(analytic + _MARGIN * (analytic.floor() + analytic.ceil() - 1) + output)


def near_edge(alpha: Tensor, reach: int) -> Tensor:
    """Return 1 where alpha [P, 1, H, W] is neither all 0 nor all 1 within `reach` px."""
    found = nn.functional.pad(torch.cat([alpha, 1 - alpha], 1) > _FLAT, (reach,) * 4)
    for axis, side in ((2, alpha.shape[2]), (3, alpha.shape[3])):  # far quicker than max_pool2d
        found = reduce(torch.logical_or, (found.narrow(axis, shift, side) for shift in range(2 * reach + 1)))
    return (found[:, :1] & found[:, 1:]).float()


class _Stage(nn.Module):
    """One scale of the decoder. The skip's share of the first convolution is the same for every plane."""

    def __init__(self, coarser: int, skip: int, lifted: int, width: int, depth: int) -> None:
        super().__init__()
        self.skip = nn.Conv2d(skip, width, 3, padding=1)
        self.own = nn.Conv2d(coarser + lifted, width, 3, padding=1, bias=False)
        self.more = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(depth - 1))

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        x = (self.own(x) + skip).relu_()
        for layer in self.more:
            x = layer(x).relu_()
        return x


class MpiNet(nn.Module):
    """Predicts the planes. With `corrects`, it reads every cue and predicts a change to the analytic planes."""

    def __init__(self, encoder: tuple[int, ...], decoder: tuple[int, ...], corrects: bool) -> None:
        super().__init__()
        self.corrects, self.inputs = corrects, GUIDE_CHANNELS if corrects else 4
        self.encoder = ResNet(BasicBlock, (2, 2, 2, 2), in_chans=self.inputs, channels=encoder, num_classes=0)
        self.lift = nn.Identity() if corrects else nn.Conv2d(1, 16, 3, padding=1)
        self.bottom = nn.Conv2d(encoder[-1], decoder[0], 1)
        skips, lifted = (*encoder[-2::-1], 64, self.inputs), CUE_CHANNELS if corrects else 16
        depths = (2, 2, 2, 2, 1 if corrects else 2)
        rows = zip((decoder[0], *decoder), skips, decoder, depths)
        self.stages = nn.ModuleList(_Stage(coarser, skip, lifted, width, depth) for coarser, skip, width, depth in rows)
        self.head = nn.Conv2d(decoder[-1], 2, 3, padding=1)
        for module in self.stages.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, a=1)
        if corrects:
            for parameter in self.head.parameters():
                nn.init.zeros_(parameter)

    def encode(self, guide: Tensor) -> list[Tensor]:
        """Turn guides [B, 5, H, W] into what the decoder needs of each scale, coarse first."""
        x = channels_last((guide[:, : self.inputs] - 0.45) / 0.225)
        scales: list[Tensor] = [x, *self.encoder.forward_intermediates(x, intermediates_only=True)]
        stages: Any = self.stages
        return [self.bottom(scales.pop()), *(stage.skip(skip) for stage, skip in zip(stages, scales[::-1]))]

    def decode(self, features: list[Tensor], cues: Tensor) -> Tensor:
        """Turn one scene's features, and cues [P, 4, H, W] of some of its planes, into alpha and weight outputs."""
        lifted = [self.lift(channels_last(cues if self.corrects else cues[:, ZONE : ZONE + 1]))]
        while len(lifted) < len(self.stages):
            lifted.append(nn.functional.avg_pool2d(lifted[-1], 2, ceil_mode=True))
        x = channels_last(features[0].expand(len(cues), -1, -1, -1))
        for stage, skip in zip(self.stages, features[1:]):
            x = stage(torch.cat([enlarge(x, skip), lifted.pop().to(x.dtype)], 1), skip)
        output = self.head(x).float()
        if not self.corrects:
            return output
        # Alpha may change only around its analytic outline, which keeps the planes sparse.
        coarse = nn.functional.avg_pool2d(cues[:, ALPHA, None], 4, ceil_mode=True)
        return torch.cat([output[:, :1] * enlarge(near_edge(coarse, 3), cues), output[:, 1:]], 1)

    def start_from_imagenet(self) -> None:
        """Download ResNet-18's weights. Disparity's filters start as the mean of the colours'."""
        import timm

        state = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).state_dict()
        stem = state["conv1.weight"]
        self.encoder.load_state_dict(state | {"conv1.weight": torch.cat([stem, stem.mean(1, keepdim=True)], 1)})


def build(preset: str) -> MpiNet:
    if preset == "wide":
        return MpiNet((64, 128, 256, 512), (256, 128, 64, 32, 16), corrects=False)
    return MpiNet((16, 32, 48, 64), (48, 32, 32, 16, 16), corrects=True)
