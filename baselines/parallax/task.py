"""How parallax's network learns."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.baselines.parallax import network
from bokehbench.baselines.parallax.picture import Warper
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

_SIDE, _BORDER_PX, _CROPS = 96, 4, 6  # a warp costs as much as a step on several crops


class ParallaxTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=200_000, batch=24, rate=1e-3, muon=True, weight_decay=0.02),
        "compact": Schedule(MIXED, steps=10_000, batch=12, rate=1.5e-3, muon=True, weight_decay=0.02),
    }
    differences = "Parallax is our own method, and has no paper."

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        crops = list[Tensor]()
        while len(crops) < size:
            image, disparity, lens, truth = random_example(draw, rng)
            disparity = augment_disparity(disparity, rng)
            warped = Warper(image, disparity)(lens)
            stack = at_least(torch.cat([network.network_input(warped, image, disparity, lens), truth]), _SIDE)
            for _ in range(_CROPS):
                window = crop(stack, *corner_near(stack[6], _SIDE, rng), _SIDE)
                crops.append(Symmetry.random(rng)(window, (0, 3, network.INPUTS)))
        return torch.stack(crops[:size])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of each crop's log error, as PSNR is."""
        error = inner(model(batch[:, : network.INPUTS]) - batch[:, network.INPUTS :], _BORDER_PX).square()
        return (error.mean((1, 2, 3)) + 1e-5).log10().mean(), error.mean()
