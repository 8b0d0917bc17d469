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

_SIDE, _BORDER_PX = 176, 16
_WRONG_FROM, _WRONG_AT = 0.005, 0.015  # Scatter's local error, between which the error map's target rises to 1
_ERROR_MAP_WEIGHT = 0.01


class BokehMeTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=300_000, batch=16, rate=1e-4, muon=False),
        "compact": Schedule(MIXED, steps=9_000, batch=3, rate=1.5e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "ARNet and IUNet are half as wide. They learn together from our ray-traced scenes, with Muon. The error map "
        "learns where Scatter's picture is off the truth, and not from a formula."
    )

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> list[tuple[Tensor, float]]:
        """Crops go through the networks one by one, since each is shrunk by a factor of its own."""
        crops = []
        for _ in range(size):
            image, disparity, lens, truth = random_example(draw, rng)
            maps = classical_maps(image, augment_disparity(disparity, rng), lens)
            stack = at_least(torch.cat([maps, truth]), _SIDE)
            window = crop(stack, *corner_near((stack[5:8] - stack[8:]).abs().sum(0), _SIDE, rng), _SIDE)
            crops.append((Symmetry.random(rng)(window, (0, 5, 8))[None], lens.gamma))
        return crops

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
