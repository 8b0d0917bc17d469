"""How BokehMe learns: both networks at once, through the whole chain of sizes."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench import images
from bokehbench.baselines.bokehme import network
from bokehbench.baselines.bokehme.classical import classical_maps
from bokehbench.networks.task import (
    MIXED,
    Draw,
    Schedule,
    Symmetry,
    Task,
    at_least,
    corner_near,
    crop,
    inner,
    random_example,
)
from bokehbench.optics.corruption import augment_disparity

_SIDE, _BORDER_PX, _CROPS = 176, 16, 2  # of one picture, since Scatter renders all of it
_WRONG_FROM, _WRONG_AT = 0.005, 0.015  # Scatter's local error, between which the error map's target rises to 1
_ERROR_MAP_WEIGHT = 0.01


class BokehMeTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=300_000, batch=16, rate=1e-4, muon=False),
        "compact": Schedule(MIXED, steps=7_500, batch=4, rate=1.5e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "ARNet and IUNet are half as wide. They learn together from our ray-traced scenes, with Muon. The error map "
        "learns where Scatter's picture is off the truth, and not from a formula."
    )

    def build(self) -> nn.Module:
        model = network.build(self.preset)
        _start_as_copy(model.arnet, list(range(12)))  # the picture's unshuffled channels
        _start_as_copy(model.iunet, [16 + channel // 4 for channel in range(12)])  # the coarse bokeh's
        return model

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> list[tuple[Tensor, float]]:
        """Crops go through the networks one by one, since each is shrunk by a factor of its own."""
        crops = list[tuple[Tensor, float]]()
        while len(crops) < size:
            image, disparity, lens, truth = random_example(draw, rng)
            maps = classical_maps(image, augment_disparity(disparity, rng), lens)
            stack = at_least(torch.cat([maps, truth]), _SIDE)
            wrong = (stack[5:8] - stack[8:]).abs().sum(0)
            for _ in range(_CROPS):
                window = crop(stack, *corner_near(wrong, _SIDE, rng), _SIDE)
                crops.append((Symmetry.random(rng)(window, (0, 5, 8))[None], lens.gamma))
        return crops[:size]

    def loss(self, model: Any, batch: list[tuple[Tensor, float]]) -> tuple[Tensor, Tensor]:
        losses, errors = [], []
        for stack, gamma in batch:
            *inputs, classical, truth = stack.split([3, 1, 1, 3, 3], 1)
            rendered = model(*inputs, gamma)
            error, low = inner(rendered.blend(classical) - truth, _BORDER_PX), rendered.stages[0]
            low_error = low - images.resize(truth, low.shape[-2:])
            wrong = functional.avg_pool2d((classical - truth).abs().mean(1, keepdim=True), 7, 1, 3)
            target = ((wrong - _WRONG_FROM) / (_WRONG_AT - _WRONG_FROM)).clamp(0, 1)
            losses.append(
                _with_gradients(error)
                + _with_gradients(inner(rendered.stages[-1] - truth, _BORDER_PX))
                + _with_gradients(inner(low_error, max(1, _BORDER_PX * low.shape[-1] // _SIDE)))
                + _ERROR_MAP_WEIGHT * inner(rendered.error - target, _BORDER_PX).square().mean()
            )
            errors.append(error.square().mean())
        return torch.stack(losses).mean(), torch.stack(errors).mean()


def _with_gradients(error: Tensor) -> Tensor:
    return error.abs().mean() + error.diff(dim=-1).abs().mean() + error.diff(dim=-2).abs().mean()


@torch.no_grad()
def _start_as_copy(net: Any, sources: list[int]) -> None:
    """Make output channel n begin near input channel `sources[n]`, so that a short run is not spent learning that."""
    first, last = net.conv0["conv"], net.conv1["conv"]
    for damped in (last, *(second["conv"] for _, second in net.block_stack["blocks"])):
        damped.weight *= 0.05
        damped.bias.zero_()
    for carried in {*range(12), *sources}:
        first.weight[carried], first.bias[carried] = 0, 0
        first.weight[carried, carried, 1, 1] = 1
    for channel, source in enumerate(sources):
        last.weight[channel, source, 1, 1] = 1
