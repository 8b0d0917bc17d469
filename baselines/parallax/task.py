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
    corners_near,
    crop,
    inner,
    random_example,
)
from bokehbench.optics.corruption import augment_disparity

_SIDE, _BORDER_PX = 64, 4
# Of one warp, which on a CPU costs as much as learning from them. They are shuffled among a hundred other warps' crops:
# a network that meets only a few warps for many steps learns those alone.
_CROPS = {"paper": 8, "compact": 48}


class ParallaxTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=200_000, batch=64, rate=1e-3, muon=True, weight_decay=0.02),
        "compact": Schedule(MIXED, steps=9000, batch=32, rate=1e-3, muon=True, weight_decay=0.02, steps_per_draw=180),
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
            for top, left in corners_near(stack[6], _SIDE, _CROPS[self.preset], rng):
                crops.append(Symmetry.random(rng)(crop(stack, top, left, _SIDE), (0, 3, network.INPUTS)).half())
        return torch.stack([crops[n] for n in rng.permutation(len(crops))[:size]])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of each crop's log error, as PSNR is."""
        inputs, truth = batch.float().split([network.INPUTS, 3], 1)
        error = inner(model(inputs) - truth, _BORDER_PX).square()
        return (error.mean((1, 2, 3)) + 1e-4).log10().mean(), error.mean()
